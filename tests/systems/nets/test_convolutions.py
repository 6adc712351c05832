import pytest
import torch
from torch import nn

import ddcid_torch as dd
from ddcid_torch.systems.nets import convolutions

LAYERS = {
    "plain": (lambda: nn.Conv2d(2, 3, 3), (2, 5, 4)),
    "strided": (lambda: nn.Conv2d(2, 3, (2, 3), stride=2, padding=1, bias=False), (2, 5, 4)),
    "grouped": (lambda: nn.Conv1d(4, 2, 3, dilation=2, groups=2, padding="same"), (4, 7)),
    "circular": (lambda: nn.Conv1d(2, 2, 5, padding=2, padding_mode="circular"), (2, 3)),
    "volume": (lambda: nn.Conv3d(1, 2, 2), (1, 3, 3, 3)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_derivatives_by_a_matrix_are_those_of_the_convolution(name, by_autograd):
    torch.manual_seed(0)
    make, shape = LAYERS[name]
    model, inputs = nn.Sequential(make(), nn.Tanh()).double(), torch.randn(40, *shape).double()
    loss = dd.ModelLoss(model, nn.MSELoss(), (inputs, torch.randn_like(model(inputs))))
    x = loss.sample(2, torch.Generator().manual_seed(0))
    convolutions._table.cache_clear()
    _, gradients, hessians = loss.batch_hessian(x)
    assert convolutions._table.cache_info().currsize == 1
    for point, gradient, hessian in zip(x, gradients, hessians, strict=True):
        torch.testing.assert_close(gradient, torch.autograd.functional.jacobian(loss, point))
        torch.testing.assert_close(hessian, torch.autograd.functional.hessian(loss, point))


def test_a_large_image_gets_no_matrix():
    assert convolutions._table(torch.conv2d, (3, 32, 32), (8, 3, 3, 3), ()) is None
