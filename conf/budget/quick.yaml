# A first look.
defaults:
  - /schema/budget@_here_

max_seconds: 10
