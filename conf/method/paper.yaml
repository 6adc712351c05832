# `ddcid method=paper --cfg job` prints the settings.
defaults:
  - /schema/method/paper@_here_
