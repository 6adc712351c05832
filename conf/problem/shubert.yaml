# 722 minima, 18 of them global.
defaults:
  - /schema/problem/classic@_here_
  - _self_

_target_: ddcid_torch.potentials.Shubert
