# `ddcid method=white_diffusion --cfg job` prints the settings.
defaults:
  - /schema/method/white_diffusion@_here_
