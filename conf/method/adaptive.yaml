# `ddcid method=adaptive --cfg job` prints the settings.
defaults:
  - /schema/method/adaptive@_here_
