"""The experiments and the peers benchmark run from end to end."""

import signal
from importlib.util import find_spec

import pytest
import torch

from ddcid_torch.potentials import Camel
from experiments.ablation import MOST_WORK
from experiments.ablation import main as ablation
from experiments.completeness import main as completeness
from experiments.peers.__main__ import main as peers
from experiments.reproduce.__main__ import main as reproduce
from experiments.smooth_overhead import main as smooth_overhead
from experiments.whole_runs import explore


def rows_of(capsys, first_word):
    lines = capsys.readouterr().out.splitlines()
    return [line[2:-2].split(" | ") for line in lines if line.startswith(f"| {first_word}")]


def first_number(cell):
    word = cell.split()[0].replace(",", "")
    return 0 if word == "failed" else float(word)


def test_reproduce(tmp_path, capsys):
    reproduce(["--quick", "--output", str(tmp_path)])
    rows = {row[0]: row[1:] for row in rows_of(capsys, "")}
    solved = dict(zip(rows["task"], rows["LJ3"], strict=True))
    assert all(solved[method].startswith("1 (") for method in ("paper", "adaptive", "basinhopping"))
    # The first of the four attempts always ends at a minimum, and both minima are global.
    _, _, minima, lowest, *_ = rows["double well, all 3 points"]
    assert 1 <= first_number(minima) == first_number(lowest) <= 4
    x, y, value = map(float, rows["camel"][:3])
    assert value == pytest.approx(float(Camel()(torch.tensor([x, y]))), abs=1e-3)
    assert (tmp_path / "camel_walker_trail.png").stat().st_size > 10_000


def test_ablation(capsys):
    ablation(["--quick"])
    rows = {row[0]: row[1:] for row in rows_of(capsys, "")}
    assert all(0 < int(found) <= 21 + 165 for found in rows["LJ9"])
    assert len(set(rows["LJ9"])) > 1, "no switch changed anything"
    assert all(int(work) < MOST_WORK // 1000 for work in rows["camel"][1:])


def test_completeness(capsys):
    completeness(["--quick"])
    rows = rows_of(capsys, "")
    assert [row[0] for row in rows if "1 of 1" in row] == [
        "double well",
        "LJ5",
        "camel",
        "double well",
    ]


def test_looking_for_kinks_changes_no_smooth_map(capsys):
    smooth_overhead(["--quick"])
    ((*_, same),) = rows_of(capsys, "a plain function")
    assert same == "True"


def test_our_side_runs_alone(capsys):
    peers(["minimum", "--quick", "--ours"])
    rows = rows_of(capsys, "evaluations")
    assert rows
    assert all(first_number(row[1]) > 0 and row[3] == "skipped: --ours" for row in rows)


def test_absent_peers_are_skipped_with_the_reason(capsys, monkeypatch):
    monkeypatch.setattr("experiments.peers.contest.find_spec", lambda module: None)
    peers(["eigenpairs", "--quick"])
    rows = rows_of(capsys, "seconds")
    assert rows[-1][3] == "skipped: curvlinops is not installed"
    assert all(first_number(row[1]) > 0 for row in rows)


def assert_both_sides_found_something(rows):
    assert rows
    for measure, ours, _, theirs, _ in rows:
        assert first_number(ours) > 0, f"our side has no {measure}"
        assert first_number(theirs) > 0, f"their side has no {measure}"


@pytest.mark.parametrize(
    ("row", "modules"),
    [
        ("searches", []),
        pytest.param("saddles", ["pele"], marks=pytest.mark.slow),
        pytest.param("minimum", ["pele"], marks=pytest.mark.slow),
        pytest.param("lj38", ["pele"], marks=pytest.mark.slow),
        pytest.param("eigenpairs", ["curvlinops", "hessian_eigenthings"], marks=pytest.mark.slow),
    ],
)
def test_both_sides_report_a_figure(row, modules, capsys):
    if absent := [module for module in modules if not find_spec(module)]:
        pytest.skip(f"needs {', '.join(absent)}, of the peers extra")
    peers([row, "--quick"])
    assert_both_sides_found_something(rows_of(capsys, "")[2:])


@pytest.mark.parametrize(("row", "module"), [("searches", "searches"), ("minimum", "minima")])
def test_an_empty_map_gives_no_figure(row, module, capsys, monkeypatch):
    empty = explore(Camel(), max_attempts=0)
    monkeypatch.setattr(f"experiments.peers.{module}.explore", lambda *_, **__: empty)
    peers([row, "--quick", "--ours"])
    with pytest.raises(AssertionError, match="our side"):
        assert_both_sides_found_something(rows_of(capsys, "")[2:])


def test_an_interrupt_ends_the_experiment(request):
    # A shell's background jobs begin with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        explore(Camel(), max_attempts=50, callbacks=lambda _: signal.raise_signal(signal.SIGINT))
