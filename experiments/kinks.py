"""How well the explorer maps and connects ReLU nets, by a check that knows nothing of kinks.

python -m experiments.kinks [--seeds N] [NAME ...]
"""

import argparse
import statistics
import sys
from collections.abc import Callable
from typing import NamedTuple

import networkx as nx
import torch
from torch import nn

import ddcid_torch as dd
from ddcid_torch.app.nets import mlp
from ddcid_torch.io.data import load_examples
from experiments.kink_check import fault
from experiments.tables import print_header, print_row

# By a separate program, from 800 starts or more: rounded descents, then Newton's method.
SMALL_MINIMA = [
    *(0.0270414395, 0.0281965018, 0.0379736651, 0.0611792605, 0.0612902222, 0.0630172122),
    *(0.0646919343, 0.0651620437, 0.0672554133, 0.0784880658, 0.1036321445, 0.1188619296),
    *(0.1496522283, 0.1497471032, 0.1516517323, 0.1558714161, 0.1580616592, 0.1598933266),
    0.1631421635,
]
SMALL_HUB = 0.1315604325
IRIS_MINIMA = [0.0610600299, 0.0615497995, 0.0639358079, 0.0641210999, 0.0641326563]
# That program took this for wine's global minimum, but one of its four spare units can lower it.
WINE_FOUR_UNITS = 0.0147445994
DIGITS = 2e-10


def curve_fit(x, y, width, weight_decay, bias=True):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Linear(x.shape[1], width, bias), nn.ReLU(), nn.Linear(width, 1, bias)
    data = x, x.new_tensor(y)[:, None]
    return dd.ModelLoss(nn.Sequential(*layers), nn.MSELoss(), data, weight_decay=weight_decay)


def small():
    x = torch.linspace(-1, 1, 8, dtype=torch.float64)[:, None]
    return curve_fit(x, [0.9, 0.1, -0.4, 0.3, 0.8, 0.2, -0.6, -0.1], 3, 1e-3)


def wu_simsek_ged(width=2):
    x = torch.tensor([[v, 1] for v in (-1, -0.6, -0.1, 0.3, 0.7)], dtype=torch.float64)
    return curve_fit(x, [0.28, -0.1, 0.03, 0.23, -0.22], width, 0.0, bias=False)


def deep():
    inputs, labels = load_examples("iris").tensors()
    model = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 3))
    return model, (((inputs - inputs.mean(0)) / inputs.std(0, correction=0)).float(), labels)


def cnn(examples=100):
    pixels, labels = load_examples("digits").tensors()
    model = nn.Sequential(
        *(nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 4, 3), nn.ReLU(), nn.Conv2d(4, 4, 3), nn.ReLU()),
        *(nn.MaxPool2d(2), nn.Flatten(), nn.Linear(16, 10)),
    )
    return model, (pixels[:examples].float(), labels[:examples])


def shallow_cnn(examples=200):
    pixels, labels = load_examples("digits").tensors()
    layers = nn.Conv2d(1, 3, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(27, 10)
    model = nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers)
    return model, (pixels[:examples].float(), labels[:examples])


def trained(make, seed, steps=600):
    torch.manual_seed(seed)
    model, (inputs, labels) = make()
    optimiser = torch.optim.Adam(model.parameters(), 1e-2, weight_decay=1e-3)
    for _ in range(steps):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimiser.step()
    return model


def lists_once(land, values):
    return all(sum(abs(m.value - v) < DIGITS for m in land.minima) == 1 for v in values)


def joined_share(land):
    graph = nx.Graph(c.minima for c in land.connections if all(c.minima))
    return max(map(len, nx.connected_components(graph)), default=1) / max(land.count(0), 1)


def small_is_mapped(land):
    whole = lists_once(land, SMALL_MINIMA) and joined_share(land) == 1
    return whole and all(abs(m.value - SMALL_HUB) > DIGITS for m in land.minima)


def iris_is_mapped(land):
    return lists_once(land, IRIS_MINIMA) and land.count(0) >= 38 and joined_share(land) >= 0.9


def wine_is_solved(land):
    return bool(land.best and land.best.global_minimum and land.best.value < WINE_FOUR_UNITS)


def are_joined(land):
    return "ends" in land.settings and bool(land.path(*land.ends))


def mapping(make):
    def run(seed, seconds, stop):
        loss = make()
        return loss, dd.explore(loss, seed=seed, max_seconds=seconds, callbacks=stop)

    return run


def connecting(make):
    def run(seed, seconds, stop):
        ends = [trained(make, 2 * seed + side) for side in (0, 1)]
        loss = dd.ModelLoss(ends[0], nn.CrossEntropyLoss(), make()[1], weight_decay=1e-3)
        return loss, dd.connect(loss, *ends, seed=seed, max_seconds=seconds, callbacks=stop)

    return run


class Case(NamedTuple):
    run: Callable
    goal: Callable
    seconds: float
    lasting: bool = True
    """Whether the goal stays met once it is, so that a run can stop there."""


CASES = {
    "1-3-1": Case(mapping(small), small_is_mapped, 60),
    "iris": Case(mapping(lambda: mlp("iris", [4], "relu")), iris_is_mapped, 60, lasting=False),
    "wine": Case(mapping(lambda: mlp("wine", [8], "relu")), wine_is_solved, 60),
    "deep": Case(connecting(deep), are_joined, 60),
    "shallow_cnn": Case(connecting(shallow_cnn), are_joined, 300),
    "cnn": Case(connecting(cnn), are_joined, 300),
}


def row(name, seeds):
    case, lands, faults = CASES[name], [], 0

    def stop(event):
        return case.lasting and isinstance(event, dd.events.Progress) and case.goal(event.landscape)

    for seed in seeds:
        loss, land = case.run(seed, case.seconds, stop)
        lands.append(land)
        print(name, seed, "goal met:", case.goal(land), land, file=sys.stderr, flush=True)
        for point in land.points:
            if cause := fault(loss, point.x, point.index):
                faults += 1
                print(point, cause, file=sys.stderr, flush=True)
    seconds = [land.stats.seconds for land in lands]
    print_row(
        name,
        f"{sum(map(case.goal, lands))} of {len(lands)}",
        sum(any(c.along_curve for c in land.connections) for land in lands),
        f"{statistics.median(seconds):.0f} ({max(seconds):.0f})",
        ", ".join(str(land.count(0)) for land in lands),
        ", ".join(f"{joined_share(land):.0%}" for land in lands),
        f"{faults} of {sum(land.count() for land in lands)}",
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    met = ("goal met", "along a curve", "seconds: median (most)")
    print_header("net", *met, "minima", "joined", "false points")
    for name in options.names or CASES:
        row(name, range(options.seeds))


if __name__ == "__main__":
    main()
