# A curved valley in any number of variables.
defaults:
  - /schema/problem/rosenbrock@_here_
  - _self_

dim: 50
