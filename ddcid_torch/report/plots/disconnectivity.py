"""The disconnectivity graph: at what value each basin meets a deeper one."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ddcid_torch.landscape.landscape import Landscape
from ddcid_torch.landscape.points import CriticalPoint
from ddcid_torch.report import wording
from ddcid_torch.report.plots import style

# A branch leans towards its parent over this share of the picture's height.
_LEAN = 0.045
_MOST_LABELS = 40
_LEVELS = 30

Segment = list[tuple[float, float]]


@dataclass(eq=False)
class Branch:
    """A minimum, and the shallower basins that spill into its own, in the order that they do."""

    minimum: CriticalPoint
    meets_parent_at: float = math.inf
    children: list["Branch"] = field(default_factory=list)

    @property
    def top(self) -> float:
        return self.children[-1].meets_parent_at if self.children else self.minimum.value


def merge_trees(landscape: Landscape, count: int | None = None) -> list[Branch]:
    """One tree for each connected part of the map, over the lowest `count` minima.

    Saddles are flooded from below, so paths through higher minima count too.
    """
    branches = [Branch(minimum) for minimum in landscape.minima]
    rank = {branch.minimum: position for position, branch in enumerate(branches)}
    count = len(branches) if count is None else count
    basins, deepest = nx.utils.UnionFind(), list(range(len(branches)))
    for connection in landscape.connections:
        a, b = connection.minima
        if a is None or b is None:
            continue
        low, high = sorted(deepest[basins[rank[end]]] for end in (a, b))
        if low == high:
            continue
        basins.union(low, high)
        deepest[basins[low]] = low
        if high < count:
            branches[high].meets_parent_at = connection.saddle.value
            branches[low].children.append(branches[high])
    return [branch for branch in branches[:count] if branch.meets_parent_at == math.inf]


def disconnectivity_graph(
    landscape: Landscape,
    *,
    max_minima: int | None = 200,
    color_by: str | None = None,
    log: bool | None = None,
    levels: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A tree whose tips are minima, and whose forks are at the lowest passes between them.

    It shows the lowest `max_minima` minima, or all for `None`. `color_by` names a metric, such
    as "accuracy". `log` chooses the vertical scale, which otherwise follows the values.
    `levels` rounds the forks up to that many heights, and 0 leaves them exact. By default they
    are exact for up to 40 minima, beyond which their lines would run together.
    """
    if levels is not None and levels < 0:
        raise ValueError(f"levels must be positive, or 0 for exact forks, not {levels}")
    if max_minima is not None and max_minima < 1:
        raise ValueError(f"max_minima must be at least 1, or None for all, not {max_minima}")
    figure, ax = style.canvas(ax)
    trees = merge_trees(landscape, max_minima)
    order = [branch for tree in trees for branch in _left_to_right(tree)]
    shown = wording.counted(landscape.count(0), "minimum")
    if len(order) < landscape.count(0):
        shown = f"lowest {len(order):,} of {shown}"
    if len(trees) > 1:
        shown += f" in {len(trees):,} unconnected parts"
    style.label(ax, "minima", style.value_label(landscape), style.title(landscape, shown))
    ax.spines["bottom"].set_visible(False)
    ax.set_xticks([])
    if not order:
        style.say_empty(ax, "No minimum was found")
        return figure

    _scale_values(ax, trees[0].minimum.value, max(tree.top for tree in trees), log)
    if levels is None:
        levels = _LEVELS if len(order) > _MOST_LABELS else 0
    if levels and len(order) > len(trees):
        _round_forks(ax, order, levels)
        ax.set_xlabel(f"minima; forks rounded up to {wording.counted(levels, 'level')}")
    place = {branch: float(x) for x, branch in enumerate(order)}
    width = float(np.clip(130 / len(order), 0.3, 1.3))
    # Branches that share a level share its line, where slopes would fill the page with ink.
    lean = 0.0 if levels else _LEAN
    segments = [segment for branch in order for segment in _segments(branch, place, ax, lean)]
    ax.add_collection(
        LineCollection(segments, colors=style.INK, linewidths=width, capstyle="round"),
        autolim=False,
    )
    _draw_open_ends(ax, trees, place, width)
    _draw_tips(ax, [branch.minimum for branch in order], color_by)
    margin = 0.7 + 0.01 * len(order)
    ax.set_xlim(-margin, len(order) - 1 + margin)
    return figure


def _left_to_right(tree: Branch) -> list[Branch]:
    """Each branch has its children on both sides, with those that join first nearest to it.

    The child that joins last is on the far side from the parent, clear of the line to it.
    """
    parents_first = [tree]
    for branch in parents_first:
        parents_first.extend(branch.children)
    rows: dict[Branch, deque[Branch]] = {}
    for branch in reversed(parents_first):
        row, lopsided, leftwards = deque([branch]), 0, False
        for child in branch.children:
            block, leftwards = rows.pop(child), lopsided > 0
            if leftwards:
                row.extendleft(block)
                lopsided -= len(block)
            else:
                row.extend(block)
                lopsided += len(block)
        if leftwards:
            row.reverse()
        rows[branch] = row
    return list(rows[tree])


def _scale_values(ax: Axes, low: float, high: float, log: bool | None) -> None:
    if log and low <= 0:
        raise ValueError(f"a log scale needs positive values, but the lowest is {low:g}")
    if log is None:
        # Far below this window, the lowest value is a zero with rounding error.
        log = 1e-7 * high < low < high / 8
    if log:
        ax.set_yscale("log")
        if high < 1e3 * low:
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(style.number)
        ax.yaxis.set_minor_formatter(NullFormatter())
        low, high = math.log(low), math.log(high)
    else:
        ax.yaxis.set_major_formatter(style.WholeTicks())
    low, high = style.value_range(low, high)
    limits = low + (high - low) * np.array([-0.06, 1.08])
    ax.set_ylim(*(np.exp(limits) if log else limits))


def _round_forks(ax: Axes, branches: list[Branch], levels: int) -> None:
    """Raise each fork to the next of `levels` heights, evenly spaced on the axis."""
    joined = [branch for branch in branches if branch.meets_parent_at < math.inf]
    forks = [branch.meets_parent_at for branch in joined]
    spaced = np.geomspace if ax.get_yscale() == "log" else np.linspace
    heights = spaced(max(forks), min(forks), levels)[::-1]
    for branch, level in zip(joined, np.searchsorted(heights[:-1], forks), strict=True):
        branch.meets_parent_at = float(heights[level])


def _lowered(ax: Axes, value: float, share: float) -> float:
    bottom, top = ax.get_ylim()
    if ax.get_yscale() == "log":
        return float(value * (bottom / top) ** share)
    return value - share * (top - bottom)


def _segments(
    branch: Branch, place: dict[Branch, float], ax: Axes, lean: float
) -> Iterator[Segment]:
    """The branch's own stem, and the line from the top of each child to its fork."""
    x = place[branch]
    yield [(x, branch.minimum.value), (x, branch.top)]
    # An elbow below that of a sibling nearer the stem would make their lines cross.
    elbows = {True: -math.inf, False: -math.inf}
    for child in branch.children:
        there, fork = place[child], child.meets_parent_at
        elbow = elbows[there < x] = max(child.top, _lowered(ax, fork, lean), elbows[there < x])
        yield [(there, child.top), (there, elbow), (x, fork)]


def _draw_open_ends(
    ax: Axes, trees: list[Branch], place: dict[Branch, float], width: float
) -> None:
    """Dotted lines up from parts that no known pass joins."""
    if len(trees) == 1:
        return
    ceiling = ax.get_ylim()[1]
    ends = [[(place[tree], tree.top), (place[tree], ceiling)] for tree in trees]
    alpha = 1.0 if len(trees) <= _MOST_LABELS else 0.4
    ax.add_collection(
        LineCollection(ends, colors=style.GREY, linewidths=width, linestyles=":", alpha=alpha),
        autolim=False,
    )
    key = Line2D([], [], color=style.GREY, linestyle=":", label="no known pass to another part")
    style.legend_above(ax, [key])


def _draw_tips(ax: Axes, minima: list[CriticalPoint], color_by: str | None) -> None:
    values = [minimum.value for minimum in minima]
    area = style.mark_area(2 * len(minima), 28)
    tips = ax.scatter(range(len(minima)), values, s=area, linewidths=0, zorder=3)
    if color_by is None:
        tips.set_facecolor(style.BLUE)
    else:
        known = minima[0].metrics
        if color_by not in known:
            raise ValueError(f"no metric {color_by!r}; the minima have {list(known) or 'none'}")
        tips.set_array(np.array([minimum.metrics.get(color_by, math.nan) for minimum in minima]))
        tips.set_cmap("viridis")
        style.colour_bar(ax, tips, color_by)
    if len(minima) <= _MOST_LABELS:
        ax.set_xlabel(ax.get_xlabel().replace("minima", "minima, by id"))
        for x, minimum in enumerate(minima):
            ax.annotate(
                str(minimum.id),
                (x, minimum.value),
                xytext=(0, -5),
                textcoords="offset points",
                ha="center",
                va="top",
                fontsize=style.SMALL if len(minima) <= 20 else 6,
            )
