# `ddcid method=annealing --cfg job` prints the settings.
defaults:
  - /schema/method/annealing@_here_
