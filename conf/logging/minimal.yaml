# Only the store, summary.json and points.csv.
defaults:
  - /schema/logging@_here_

progress: false
tensorboard: false
report: false
