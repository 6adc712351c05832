"""The paper's figures and its tables of points, from runs of `paper`."""

from ddcid_torch.report import plots
from experiments.reproduce import problems
from experiments.tables import print_header, print_row
from experiments.whole_runs import explore

# For each problem: the attempts, and the pictures that the paper has of it.
FIGURES = {
    "double_well": (
        problems.WELL_MAP,
        12,
        ("level_sets", "auxiliary_level_sets", "inertia_regions", "walker_trail"),
    ),
    "shubert": (problems.SHUBERT, 100, ("level_sets",)),
    "biggs": (problems.BIGGS_MAP, 30, ("level_sets", "inertia_regions")),
    "camel": (problems.CAMEL_MAP, 600, ("level_sets",)),
    "boggs": (problems.BOGGS, 300, ("level_sets", "walker_trail")),
}
TABULATED = ("camel", "boggs")


def report(plan):
    plan.output.mkdir(parents=True, exist_ok=True)
    chosen = {"camel": (problems.CAMEL_MAP, 3, ("walker_trail",))} if plan.quick else FIGURES
    print_header("problem", "x", "y", "g", "index", "spectrum of H")
    for name, (task, attempts, pictures) in chosen.items():
        trail, potential = plots.Trail(), task.potential
        options = {"max_attempts": attempts, "patience": None, "callbacks": [trail]}
        land = explore(potential, method=problems.PAPER, **options)
        for picture in pictures:
            subjects = (trail, potential) if picture == "walker_trail" else (potential,)
            figure = getattr(plots, picture)(land, *subjects)
            figure.savefig(plan.output / f"{name}_{picture}.png", dpi=150)
        if name in TABULATED:
            for point in sorted(land.points, key=lambda point: point.index):
                place = map(decimals, (*point.x.tolist(), point.value))
                spectrum = ", ".join(map(decimals, point.eigenvalues.tolist()))
                print_row(name, *place, point.index, spectrum)
    print(f"\nThe figures are in {plan.output}.")


def decimals(number):
    return f"{number:z.4f}"
