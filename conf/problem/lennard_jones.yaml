# A Lennard-Jones cluster.
defaults:
  - /schema/problem/lennard_jones@_here_
  - _self_

atoms: 7
