"""The jobs of a sweep: what varies between them, and what each found."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ddcid_torch.landscape.landscape import Landscape
from ddcid_torch.report import wording

MEASURES = {
    "minima": ".9g",
    "saddles": ".9g",
    "best value": ".7g",
    "barrier": ".4g",
    "attempts": ".12g",
    "seconds": ".1f",
}
"""What is compared between jobs, and how each is printed."""

_NUMBER = re.compile(r"((?:(?<!\w)-)?\d+\.?\d*(?:e[-+]?\d+)?)", re.IGNORECASE)


@dataclass(frozen=True)
class Job:
    name: str
    overrides: dict[str, str]
    measures: dict[str, float | None]
    stop_reason: str


class Sweep:
    """`keys` are the overrides that vary, and `settings` those among them that are not the seed."""

    def __init__(self, runs: Mapping[str, tuple[Landscape, dict[str, Any]]]) -> None:
        jobs = [_job(name, *run) for name, run in runs.items()]
        levels = {
            key: {job.overrides.get(key) for job in jobs}
            for key in dict.fromkeys(key for job in jobs for key in job.overrides)
        }
        self.shared = {key: jobs[0].overrides[key] for key in levels if len(levels[key]) == 1}
        self.settings = [key for key in levels if key not in self.shared and key != "seed"]
        self.keys = self.settings + ["seed"] * (len(levels.get("seed", ())) > 1)
        self.jobs = sorted(jobs, key=lambda job: [*map(natural, [*self.values(job), job.name])])

    def values(self, job: Job, keys: Sequence[str] | None = None) -> tuple[str, ...]:
        return tuple(job.overrides.get(k, "default") for k in (self.keys if keys is None else keys))

    def grouped(self, keys: Sequence[str]) -> dict[tuple[str, ...], list[Job]]:
        """The jobs that agree in `keys`, in the natural order of their values."""
        groups: dict[tuple[str, ...], list[Job]] = {}
        for job in self.jobs:
            groups.setdefault(self.values(job, keys), []).append(job)
        return dict(sorted(groups.items(), key=lambda group: [*map(natural, group[0])]))


def natural(text: str) -> list[str | float]:
    """A sort key under which "[8]" comes before "[16]", and "1e-4" before "0.001"."""
    return [float(part) if i % 2 else part for i, part in enumerate(_NUMBER.split(text))]


def escape_barrier(landscape: Landscape) -> float | None:
    """The height of the lowest known saddle that leads from the lowest minimum to another."""
    best = landscape.best
    for connection in landscape.connections:
        a, b = connection.minima
        if best is not None and best in (a, b) and None not in (a, b) and a is not b:
            return connection.saddle.value - best.value
    return None


def _job(name: str, landscape: Landscape, overrides: dict[str, Any]) -> Job:
    measures = (
        landscape.count(0),
        landscape.count(1),
        None if landscape.best is None else landscape.best.value,
        escape_barrier(landscape),
        landscape.stats.attempts,
        landscape.stats.seconds,
    )
    return Job(
        name,
        {key: wording.setting(value) for key, value in wording.flattened(overrides).items()},
        dict(zip(MEASURES, measures, strict=True)),
        str(landscape.stop_reason),
    )
