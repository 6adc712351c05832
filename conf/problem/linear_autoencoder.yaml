# A linear net that rebuilds its inputs. Its critical points are known in closed form.
_target_: ddcid_torch.app.nets.linear_autoencoder
inputs: 4
hidden: 2
weight_decay: 0.0
checkpoint: null
