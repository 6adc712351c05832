# 178 wines: 13 measurements, 3 cultivars.
defaults:
  - mlp
  - _self_

data: wine
hidden: [2]
weight_decay: 1e-2
