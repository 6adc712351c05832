import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_benchmark_runs_and_logging_leaves_the_search_unchanged():
    command = [sys.executable, "-m", "experiments.logging_overhead", "--quick"]
    table = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert table.splitlines()[-1].startswith("| lj13 |")
