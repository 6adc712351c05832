"""The experiments and the peers benchmark run from end to end."""

import re
import signal
from importlib.util import find_spec

import pytest

from ddcid_torch.potentials import Camel
from experiments.completeness import main as completeness
from experiments.peers.__main__ import main as peers
from experiments.reproduce.__main__ import main as reproduce
from experiments.whole_runs import explore


def rows_of(capsys, first_word):
    lines = capsys.readouterr().out.splitlines()
    return [line[2:-2].split(" | ") for line in lines if line.startswith(f"| {first_word}")]


def test_reproduce(tmp_path, capsys):
    reproduce(["--quick", "--output", str(tmp_path)])
    rows = {row[0]: row[1:] for row in rows_of(capsys, "")}
    solved = dict(zip(rows["task"], rows["LJ3"], strict=True))
    assert all(solved[method].startswith("1 (") for method in ("paper", "adaptive", "basinhopping"))
    assert {"double well, all 3 points", "LJ9", "camel"} <= rows.keys()
    assert (tmp_path / "camel_walker_trail.png").stat().st_size > 10_000


def test_completeness(capsys):
    completeness(["--quick"])
    rows = rows_of(capsys, "")
    assert [row[0] for row in rows if "1 of 1" in row] == [
        "double well",
        "LJ5",
        "camel",
        "double well",
    ]
    assert [row[2:4] for row in rows if row[0] == "Shubert"] == [
        ["minima", "722"],
        ["saddles", "1444"],
    ]


def test_our_side_runs_alone(capsys):
    peers(["minimum", "--quick", "--ours"])
    rows = rows_of(capsys, "seconds")
    assert len(rows) == 2
    assert all(float(row[1].split()[0]) > 0 and row[3] == "skipped: --ours" for row in rows)


def test_absent_peers_are_skipped_with_the_reason(capsys, monkeypatch):
    monkeypatch.setattr("experiments.peers.contest.find_spec", lambda module: None)
    peers(["eigenpairs", "--quick"])
    rows = rows_of(capsys, "seconds")
    assert rows[1][3] == "skipped: curvlinops is not installed"
    assert float(rows[1][1].split()[0]) > 0


@pytest.mark.parametrize(
    ("row", "modules"),
    [
        ("searches", []),
        ("saddles", ["pele"]),
        pytest.param("minimum", ["pele"], marks=pytest.mark.slow),
        pytest.param("lj38", ["pele"], marks=pytest.mark.slow),
        pytest.param("eigenpairs", ["curvlinops", "hessian_eigenthings"], marks=pytest.mark.slow),
    ],
)
def test_both_sides_report_a_figure(row, modules, capsys):
    if absent := [module for module in modules if not find_spec(module)]:
        pytest.skip(f"needs {', '.join(absent)}, of the peers extra")
    peers([row, "--quick"])
    rows = rows_of(capsys, "")[2:]
    assert rows
    assert all(re.match(r"\d", theirs) for _, _, _, theirs, _, _ in rows)


def test_an_interrupt_ends_the_experiment(request):
    # A shell's background jobs begin with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        explore(Camel(), max_attempts=50, callbacks=lambda _: signal.raise_signal(signal.SIGINT))
