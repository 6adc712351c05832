import re
from html import unescape

import pytest

import ddcid_torch as dd
from ddcid_torch.report import html
from ddcid_torch.report.html import write_report
from ddcid_torch.search.outcomes import Failure
from tests.report.maps import AWKWARD_NAME, awkward_map, graph_of, random_graph, small_map


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(html, "pictures", lambda *_: [])


def test_a_run_leaves_a_report_that_works_offline(tmp_path, visit):
    options = {"max_attempts": 100, "output_dir": tmp_path, "tensorboard": False}
    land = dd.explore(dd.potentials.Camel(), **options)
    page = visit(tmp_path / "report.html")
    assert page.each("figure img", "e.naturalWidth > 0") == [True] * 10
    addresses = page.each("[src], [href]", "e.getAttribute('src') ?? e.getAttribute('href')")
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert land.stop_reason.message in page.each(".lead")[0]
    page.click("x[0]")
    across = [float(cell) for cell in page.column("points", "x[0]")]
    assert across == pytest.approx(sorted(float(p.x[0]) for p in land.points), abs=1e-5)


@pytest.mark.usefixtures("no_pictures")
def test_the_table_sorts_filters_and_pages_over_all_points(tmp_path, visit):
    land = random_graph(60, 70)
    land.minima[30].grad_norm, land.minima[31].grad_norm = 9e-15, 2e-9
    page = visit(write_report(land, tmp_path / "report.html"))
    page.click("‖∇g‖")
    assert page.column("points", "‖∇g‖")[:2] == ["9.0e-15", "1.0e-12"]
    page.click("value")
    page.click("value")
    assert page.column("points", "id") == [str(point.id) for point in land.points[::-1][:50]]
    page.click("minimum")
    page.click("Next")
    assert page.column("points", "id") == [str(point.id) for point in land.minima[9::-1]]
    assert page.each(".range") == ["51 to 60 of 60"]


def test_names_stay_text(tmp_path, visit):
    page = visit(write_report(awkward_map(), tmp_path / "report.html"))
    assert page.each("h1") == page.each(".note") == [AWKWARD_NAME]
    assert page.column("points", AWKWARD_NAME) == ["-0.25"] * 9
    assert page.each("img", "e.naturalWidth > 0") == [True] * len(page.each("figure"))


@pytest.mark.usefixtures("no_pictures")
def test_a_run_that_found_nothing_says_why(tmp_path):
    text = write_report(graph_of([]), tmp_path / "report.html").read_text(encoding="utf-8")
    assert "No critical point was found" in text
    assert Failure.STALLED.message in unescape(text)


def test_a_potential_that_raises_costs_only_its_pictures(tmp_path):
    def broken(x):
        raise KeyError("gone")

    path = write_report(small_map(), tmp_path / "report.html", potential=broken)
    text = path.read_text(encoding="utf-8")
    assert len(re.findall("could not be drawn: KeyError", text)) == 3
    assert text.count("<img") == 6
