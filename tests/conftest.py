import torch

# Threads only slow tensors of these sizes, and make rounding depend on the machine.
torch.set_num_threads(1)
