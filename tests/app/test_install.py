import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import ddcid_torch as dd

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_program_runs_from_any_folder(source, tmp_path):
    def run(*words):
        return subprocess.run(words, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", ROOT)
        (package,) = tmp_path.glob("dist/*.whl")
        tops = {name.split("/")[0] for name in zipfile.ZipFile(package).namelist()}
        assert {top for top in tops if not top.endswith(".dist-info")} == {"ddcid_torch"}
    run(sys.executable, "-m", "venv", "venv")
    run("venv/bin/pip", "install", "--no-deps", package)
    # Borrow the dependencies. The .pth files beside them, which lead to the checkout, go unread.
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    where = run("venv/bin/python", "-c", "from ddcid_torch.app.main import CONF; print(CONF)")
    assert Path(where.stdout.strip()).is_relative_to(packages)
    run("venv/bin/ddcid", "budget.max_attempts=5")
    (report,) = tmp_path.glob("outputs/*/report.html")
    assert dd.Landscape.load(report.parent).minima
