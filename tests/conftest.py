import pytest
import torch

# Threads only slow tensors of these sizes, and make rounding depend on the machine.
torch.set_num_threads(1)


@pytest.fixture
def by_autograd(monkeypatch):
    """Small nets then take the route of those that cannot be compiled."""
    monkeypatch.setattr("ddcid_torch.systems.nets.compiled.loss.compile_loss", lambda loss: None)
