# A system of two equations with three roots.
defaults:
  - /schema/problem/classic@_here_
  - _self_

_target_: ddcid_torch.potentials.Boggs
