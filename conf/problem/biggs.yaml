# An exponential fit with flat tails.
defaults:
  - /schema/problem/classic@_here_
  - _self_

_target_: ddcid_torch.potentials.Biggs
