# A Morse cluster; a larger rho narrows the well.
defaults:
  - /schema/problem/morse@_here_

atoms: 11
rho: 6.0
