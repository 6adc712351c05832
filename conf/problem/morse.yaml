# A Morse cluster; a larger rho narrows the well.
defaults:
  - /schema/problem/morse@_here_
  - _self_

atoms: 11
rho: 6.0
