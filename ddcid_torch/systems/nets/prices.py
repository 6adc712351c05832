"""What a net's derivatives cost, from its weights and the `numbers` that one gradient saves."""

from collections.abc import Callable

from ddcid_torch.problem.prices import Prices

# The closed form gives this many columns of a Hessian for the price of a gradient.
_COLUMNS_FOR_A_GRADIENT = 15
# A product by autograd, in gradients.
_PRODUCT = 1.5
# Dispatching a model's operations takes as long as working on this many numbers. All the columns
# of a Hessian share that.
_DISPATCH_NUMBERS = 30_000
# In gradients: the Hessians that no step by products could beat, in closed form and by autograd.
_CHEAP_CLOSED_FORM, _CHEAP_AUTOGRAD = 15, 40
# Without decay the spectrum has no floor, and a step takes more products.
_CHEAP_WITHOUT_DECAY = 53
# The products that settle an index with the Gauss-Newton preconditioner.
_PRECONDITIONED_SPECTRUM = 200

# Compiled code, in gradients: a column of the Hessian, and a product in float32.
_COMPILED_COLUMN, _COMPILED_PRODUCT = 1.3, 1.5
# In its terms: calling it, the algebra around a product, and a preconditioned step.
_CALL_TERMS, _SUBSPACE_TERMS, _STEP_TERMS = 500_000, 5_000_000, 250_000_000


def closed_form_prices(dim: int, numbers: int, decay: bool) -> Prices:
    hessian = dim / _COLUMNS_FOR_A_GRADIENT
    cheap = _CHEAP_CLOSED_FORM if decay else _CHEAP_WITHOUT_DECAY
    return Prices(1, hessian, numbers, preconditioned=hessian > cheap)


def autograd_prices(dim: int, numbers: int, decay: bool, has_rows: Callable[[], bool]) -> Prices:
    """`has_rows` tries the Gauss-Newton preconditioner. Without it, the decay alone serves."""
    prices = Prices(_PRODUCT, _PRODUCT * dim * numbers / (numbers + _DISPATCH_NUMBERS), numbers)
    if prices.hessian <= _CHEAP_AUTOGRAD:
        return prices
    # Without decay there are many zero modes, and each takes a run of its own.
    if decay and has_rows():
        return prices._replace(preconditioned=True, spectrum=_PRECONDITIONED_SPECTRUM)
    return prices._replace(preconditioned=decay or has_rows())


def compiled_prices(
    dim: int, numbers: int, terms: int, decay: bool, has_rows: Callable[[], bool]
) -> Prices:
    """`terms` are the products of two numbers in one gradient."""
    gradient, hessian = terms + _CALL_TERMS, _COMPILED_COLUMN * dim * terms + _CALL_TERMS
    product = _COMPILED_PRODUCT * terms + _SUBSPACE_TERMS
    prices = Prices(product / gradient, hessian / gradient, numbers)
    if hessian <= _STEP_TERMS or prices.hessian <= _CHEAP_AUTOGRAD:
        return prices
    return prices._replace(preconditioned=decay or has_rows())
