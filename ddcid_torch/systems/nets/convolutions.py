"""Small convolutions as one matrix product. On a CPU, torch takes their examples one by one."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

CONVOLUTIONS = {"conv1d", "conv2d", "conv3d"}

# With more entries in the matrix, its zeros cost more than that loop does.
_MOST_ENTRIES = 2**16
# With fewer examples, filling the matrix does.
_FEWEST_EXAMPLES = 32


def by_matrix(
    convolve: Callable[..., Tensor],
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    *layout: Any,
) -> Tensor:
    """What `convolve` gives for the same arguments. `layout` is the stride, padding and so on."""
    table = None
    if input.is_cpu and input.dim() == weight.dim() and len(input) >= _FEWEST_EXAMPLES:
        settings = tuple(tuple(part) if isinstance(part, list) else part for part in layout)
        table = _table(convolve, input.shape[1:], weight.shape, settings)
    if table is None:
        return convolve(input, weight, bias, *layout)
    matrix = F.pad(weight.flatten(), (1, 0)).index_select(0, table.flatten()).view(len(table), -1)
    outputs: Tensor = (input.flatten(1) @ matrix).unflatten(1, table.shape[1:])
    return outputs if bias is None else outputs + bias.view(-1, *[1] * (input.dim() - 2))


@lru_cache(maxsize=64)
def _table(
    convolve: Callable[..., Tensor], example: torch.Size, kernel: torch.Size, layout: Any
) -> Tensor | None:
    """Which weight, counting from 1, joins each input to each output: `(inputs, *outputs)`."""
    size = math.prod(example)
    like: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}
    with torch.inference_mode(False):
        numbers = torch.arange(1, math.prod(kernel) + 1, **like).view(kernel)
        outputs = convolve(torch.zeros(1, *example, **like), numbers, None, *layout).numel()
        if size * outputs > _MOST_ENTRIES:
            return None
        units = torch.eye(size, **like).view(size, *example)
        return convolve(units, numbers, None, *layout).round().long()
