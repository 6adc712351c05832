# Stop when discoveries dry up, or after two minutes.
defaults:
  - /schema/budget@_here_
