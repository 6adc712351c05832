# 1,797 handwritten digits of 8 × 8 pixels. With 16 hidden units the net has 1,210 weights.
defaults:
  - mlp
  - _self_

data: digits
hidden: [16]
weight_decay: 1e-3
