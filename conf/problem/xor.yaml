# The four corners of a square, labelled by exclusive or.
defaults:
  - mlp
  - _self_

data: xor
hidden: [2]
weight_decay: 2e-3
