# Two minima and the saddle between them.
defaults:
  - /schema/problem/classic@_here_
  - _self_

_target_: ddcid_torch.potentials.DoubleWell
