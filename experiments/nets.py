"""How often the explorer gets the known maps of small nets right.

python -m experiments.nets [--quick]
"""

import argparse
import itertools
import statistics
import time

import torch

import ddcid_torch as dd
from ddcid_torch.app.nets import linear_autoencoder, mlp

# XOR 2-2-2 under tanh and weight_decay=2e-3, by Newton's method from thousands of starts.
XOR_MINIMA = [0.08355759, 0.09267319, 0.39909089, 0.41871217, 0.69314718]
XOR_SADDLES = [
    *(0.40583684, 0.40741027, 0.41886501, 0.43168461, 0.51556941, 0.52115760),
    *(0.52847979, 0.53810422, 0.54106151, 0.56714372, 0.69315332, 0.69316175),
]
# The steps of gradient descent after which a search starts: most are far from any critical point.
SNAPSHOTS = (0, 2, 4, 8, 16, 32, 64, 128, 256, 512)


def xor():
    return mlp("xor", [2], weight_decay=2e-3)


def distinct_values(points):
    """Swapping XOR's inputs gives another net with the same loss, so values are what is counted."""
    return sorted({round(point.value, 8) for point in points})


def xor_is_complete(land):
    return (distinct_values(land.minima), distinct_values(land.saddles)) == (
        XOR_MINIMA,
        XOR_SADDLES,
    )


def kept_directions(point, inputs, hidden):
    """The eigenvectors that a critical autoencoder projects on, or `None` if it does not."""
    encoder, decoder = point.x.double().chunk(2)
    product = decoder.view(inputs, hidden) @ encoder.view(hidden, inputs)
    kept = product.diagonal().round()
    if (product - kept.diag()).abs().max() > 1e-5:
        return None
    return tuple(kept.nonzero()[:, 0].tolist())


def is_in_closed_form(point, inputs, hidden):
    """Baldi and Hornik's loss and index, where direction j has variance j + 1."""
    kept = kept_directions(point, inputs, hidden)
    if kept is None:
        return False
    lost = [j for j in range(inputs) if j not in kept]
    index = sum(j > i for i in kept for j in lost) + (hidden - len(kept)) * len(lost)
    return abs(point.value - sum(j + 1 for j in lost)) < 1e-8 and point.index == index


def autoencoder_is_complete(land, inputs, hidden):
    subsets = [s for m in range(hidden + 1) for s in itertools.combinations(range(inputs), m)]
    if not all(is_in_closed_form(point, inputs, hidden) for point in land.points):
        return False
    return sorted(kept_directions(p, inputs, hidden) for p in land.points) == sorted(subsets)


def training_points(loss, runs):
    """Weights along runs of gradient descent from torch's usual initialisation."""
    noise = torch.rand(runs, 2, loss.dim // 2, generator=torch.Generator().manual_seed(0))
    fan_in = torch.tensor([layer.in_features for layer in loss.model_at(loss.start())])
    x = ((2 * noise - 1) / fan_in[:, None].sqrt()).flatten(1).double()
    for step in range(SNAPSHOTS[-1] + 1):
        if step in SNAPSHOTS:
            yield from x
        x = x - 0.01 * loss.batch_gradient(x)[1]


def refined(loss, starts):
    """A critical point of any index, or `None`, for each start."""
    for x in starts:
        try:
            yield dd.refine(loss, x, index=None)
        except dd.SearchFailed:
            yield None


def timed(results):
    start = time.perf_counter()
    for result in results:
        yield result, time.perf_counter() - start
        start = time.perf_counter()


def report(name, results, is_right):
    results, seconds = zip(*timed(results), strict=True)
    right = sum(map(is_right, results))
    print(f"| {name} | {right} of {len(results)} | {statistics.median(seconds):.2f} |", flush=True)
    return results


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run of each")
    quick = parser.parse_args(arguments).quick
    seeds, budget = (range(1), {"max_attempts": 50}) if quick else (range(10), {})
    print("| task | right | median seconds |\n| --- | --- | --- |")
    maps = (dd.explore(xor(), seed=seed, **budget) for seed in seeds)
    report("XOR 2-2-2: all 5 minimum and 12 saddle values", maps, xor_is_complete)
    small = linear_autoencoder(4, 2)
    maps = (dd.explore(small, max_index=8, seed=seed, **budget) for seed in seeds)
    report(
        "linear autoencoder 4-2-4: its 11 classes, once each",
        maps,
        lambda land: autoencoder_is_complete(land, 4, 2),
    )
    large = linear_autoencoder(16, 4)
    points = report(
        "linear autoencoder 16-4-16: a search from a training run converges",
        refined(large, training_points(large, runs=1 if quick else 20)),
        lambda point: point is not None,
    )
    found = [point for point in points if point is not None]
    right = sum(is_in_closed_form(point, 16, 4) for point in found)
    print(f"| and its loss and index are those of the closed form | {right} of {len(found)} | |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
