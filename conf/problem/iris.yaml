# Fisher's 150 irises: 4 measurements, 3 species.
defaults:
  - mlp
  - _self_

data: iris
hidden: [3]
weight_decay: 3e-4
