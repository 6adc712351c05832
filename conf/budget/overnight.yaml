# Use all of eight hours.
defaults:
  - /schema/budget@_here_

max_seconds: 28800
patience: null
