# A Lennard-Jones cluster.
defaults:
  - /schema/problem/lennard_jones@_here_

atoms: 7
