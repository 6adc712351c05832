"""Curves and verified chains between pairs of trained nets, timed in trainings.

python -m experiments.curves curve|connect [--nets cnn gru ...] [--pairs 0 1 ...] [--quick]

One training is 600 full-batch Adam steps on the same net in float32, timed in this run. The peer
is Garipov et al.'s (2018) quadratic Bézier curve, trained by Adam for as long as `dd.curve` was
allowed. No curve can have a rise below 0, so the peer runs only where ours is above that.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector

import ddcid_torch as dd
from ddcid_torch.app.digit_nets import RowGRU, RowTransformer, two_convolutions
from ddcid_torch.io.data import load_examples
from experiments.tables import print_header, print_row

STEPS, RATE, DECAY, EXAMPLES = 600, 1e-2, 1e-3, 400
CURVE_TRAININGS, CONNECT_TRAININGS = 10, 60
SAMPLES = 101


def batch_norm_cnn():
    layers = [nn.Unflatten(1, (1, 8, 8))]
    for inputs in (1, 4):
        layers += [nn.Conv2d(inputs, 4, 3), nn.BatchNorm2d(4), nn.ReLU()]
    return nn.Sequential(*layers, nn.AvgPool2d(2), nn.Flatten(), nn.Linear(16, 10))


NETS = {
    "cnn": lambda: two_convolutions(4),
    "wide_cnn": lambda: two_convolutions(8),
    "gru": lambda: RowGRU(6),
    "transformer": lambda: RowTransformer(6, 2),
    "batch_norm": batch_norm_cnn,
    "relu": lambda: nn.Sequential(nn.Linear(64, 16), nn.ReLU(), nn.Linear(16, 10)),
}
SMOOTH = ("cnn", "wide_cnn", "gru", "transformer")


class Subject:
    """One kind of net, with its data, its loss and the seconds that a training takes."""

    def __init__(self, name, examples, cache):
        self.name, self.cache = name, cache / f"{name}_{examples}"
        self.cache.mkdir(parents=True, exist_ok=True)
        pixels, labels = load_examples("digits").tensors()
        self.pixels, self.labels = pixels[:examples].float(), labels[:examples]
        self.model = NETS[name]()
        self.loss = dd.ModelLoss(
            self.model,
            nn.CrossEntropyLoss(),
            (self.pixels, self.labels),
            weight_decay=DECAY,
            batch_statistics=name == "batch_norm",
        )
        self.training = statistics.median(self.train(0, STEPS // 10)[1] * 10 for _ in range(3))

    def train(self, seed, steps):
        torch.manual_seed(seed)
        model = NETS[self.name]()
        adam = torch.optim.Adam(model.parameters(), RATE, weight_decay=DECAY)
        began = time.perf_counter()
        for _ in range(steps):
            adam.zero_grad()
            cross_entropy(model(self.pixels), self.labels).backward()
            adam.step()
        return parameters_to_vector(model.parameters()).detach(), time.perf_counter() - began

    def pair(self, number):
        files = {seed: self.cache / f"{seed}.pt" for seed in (2 * number, 2 * number + 1)}
        for seed, file in files.items():
            if not file.exists():
                torch.save(self.train(seed, STEPS)[0], file)
        return [torch.load(file).double() for file in files.values()]

    def plain_loss(self, x):
        """The loss by plain torch, in the dtype of x. BatchNorm uses the batch's statistics."""
        named = dict(self.model.to(x.dtype).named_parameters())
        parts = x.split([parameter.numel() for parameter in named.values()])
        weights = {name: part.view_as(named[name]) for name, part in zip(named, parts, strict=True)}
        outputs = torch.func.functional_call(self.model, weights, (self.pixels.to(x.dtype),))
        return cross_entropy(outputs, self.labels) + DECAY / 2 * x @ x

    def highest(self, path):
        with torch.no_grad():
            places = torch.linspace(0, 1, SAMPLES, dtype=torch.float64).tolist()
            return max(float(self.plain_loss(path(t))) for t in places)

    def index(self, x):
        """The number of negative eigenvalues by plain autograd, or `None` if x is not critical."""
        with nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH):
            if torch.autograd.functional.jacobian(self.plain_loss, x).norm() > 1e-6:
                return None
            hessian = torch.autograd.functional.hessian(self.plain_loss, x)
        return int((torch.linalg.eigvalsh(hessian) < -1e-7).sum())


def bezier(subject, xa, xb, seconds):
    """A path, trained at one random place a step, at a rate that falls to 0 in the second half."""

    def at(t, a, bend, b):
        return (1 - t) ** 2 * a + 2 * t * (1 - t) * bend + t**2 * b

    a, b = xa.float(), xb.float()
    bend = ((a + b) / 2).requires_grad_()
    adam, began = torch.optim.Adam([bend]), time.perf_counter()
    while (left := 1 - (time.perf_counter() - began) / seconds) > 0:
        adam.param_groups[0]["lr"] = 2 * RATE * min(1, 2 * left)
        adam.zero_grad()
        subject.plain_loss(at(float(torch.rand(())), a, bend, b)).backward()
        adam.step()
    return lambda t: at(t, xa, bend.detach().double(), xb)


def curve_row(subject, pair, options):
    xa, xb = subject.pair(pair)
    allowed = options.share * CURVE_TRAININGS * subject.training
    began = time.perf_counter()
    curve = dd.curve(subject.loss, xa, xb, max_seconds=allowed)
    used = time.perf_counter() - began
    peer_rise = "cannot be lower"
    if curve.rise > 0 or options.always_peer:
        # The peer is given the same image of xb.
        torch.manual_seed(pair)
        peer = bezier(subject, xa, curve.x[-1], allowed)
        peer_rise = f"{max(subject.highest(peer) - (curve.highest - curve.rise), 0):.5f}"
    print_row(
        *(subject.name, pair, f"{subject.training:.2f}", f"{used / subject.training:.1f}"),
        *(f"{curve.straight.rise:.4f}", f"{curve.rise:.5f}"),
        *(f"{curve.rise / curve.straight.rise:.2%}", peer_rise),
        "yes" if subject.highest(curve.at) <= curve.highest + 1e-9 else "NO",
    )


def connect_row(subject, pair, options):
    xa, xb = subject.pair(pair)
    allowed = options.share * CONNECT_TRAININGS * subject.training
    began = time.perf_counter()
    land = dd.connect(subject.loss, xa, xb, max_seconds=allowed)
    used = time.perf_counter() - began
    chain = land.path(*land.ends) if "ends" in land.settings else []
    confirmed = "-"
    if chain and options.confirm:
        confirmed = "yes" if all(subject.index(p.x) == p.index for p in chain) else "NO"
    print_row(
        *(subject.name, pair, f"{subject.training:.2f}", f"{used / subject.training:.1f}"),
        *(land.stop_reason, land.count(), len(chain) // 2 if chain else "no chain"),
        f"{max(point.value for point in chain):.5f}" if chain else "-",
        *(f"{land.curve.highest:.5f}", confirmed),
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["curve", "connect"])
    parser.add_argument("--nets", nargs="+", choices=list(NETS))
    parser.add_argument("--pairs", nargs="+", type=int, default=range(5))
    parser.add_argument("--examples", type=int, default=EXAMPLES)
    parser.add_argument("--always-peer", action="store_true", help="also where the rise is 0")
    parser.add_argument("--confirm", action="store_true", help="check chains by plain autograd")
    parser.add_argument("--cache", type=Path, default=Path("outputs", "trained"))
    parser.add_argument("--quick", action="store_true", help="one small pair, a tenth of the time")
    options = parser.parse_args(argv)
    options.share = 1.0
    if options.quick:
        options.nets, options.pairs = options.nets or ["cnn"], [0]
        options.examples, options.share = 40, 0.1

    timing = ("net", "pair", "one training (s)", "trainings used")
    if options.table == "curve":
        row, names = curve_row, [name for name in NETS if name != "wide_cnn"]
        print_header(*timing, "line's rise", "rise", "share", "Bézier's rise", "highest holds")
    else:
        row, names = connect_row, SMOOTH
        print_header(*timing, "stop", "points", "saddles in chain", "pass", "curve", "confirmed")
    for name in options.nets or names:
        subject = Subject(name, options.examples, options.cache)
        for pair in options.pairs:
            row(subject, pair, options)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
