# A curved valley in any number of variables.
defaults:
  - /schema/problem/rosenbrock@_here_

dim: 50
