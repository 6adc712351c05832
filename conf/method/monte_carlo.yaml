# `ddcid method=monte_carlo --cfg job` prints the settings.
defaults:
  - /schema/method/monte_carlo@_here_
