"""The network of minima, with the saddles as its edges."""

import heapq
import math

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ddcid_torch.landscape.landscape import Landscape
from ddcid_torch.report import wording
from ddcid_torch.report.plots import style

_MOST_LABELS = 40
_LAYOUT_STEPS = 80


def network(
    landscape: Landscape, *, max_minima: int | None = 100, ax: Axes | None = None
) -> Figure:
    """Minima coloured by value, and joined where a saddle is. Heavy edges are the lowest passes.

    It shows the `max_minima` minima that a flood from the lowest reaches first, or all for `None`.
    """
    if max_minima is not None and max_minima < 1:
        raise ValueError(f"max_minima must be at least 1, or None for all, not {max_minima}")
    figure, ax = style.canvas(ax)
    graph = flooded_graph(landscape, max_minima or landscape.count(0))
    shown = wording.counted(landscape.count(0), "minimum")
    if len(graph) < landscape.count(0):
        shown = f"{len(graph):,} of {shown}, nearest to the lowest"
    style.label(ax, "layout by steps between minima", "", style.title(landscape, shown))
    ax.spines[:].set_visible(False)
    ax.set(xticks=[], yticks=[])
    if not graph:
        style.say_empty(ax, "No minimum was found")
        return figure

    place = _layout(graph)
    passes = nx.minimum_spanning_tree(graph, weight="value")
    others = nx.difference(graph, passes)
    for edges, name, colour, width, alpha in (
        (others.edges, "other saddle", style.GREY, 0.6, min(0.8, 12 / (1 + others.size()) ** 0.5)),
        (passes.edges, "on a lowest path", style.INK, 1.4 if len(graph) <= 40 else 0.9, 1.0),
    ):
        if segments := [(place[a], place[b]) for a, b in edges]:
            ax.add_collection(
                LineCollection(segments, colors=colour, linewidths=width, alpha=alpha, label=name)
            )
    _draw_nodes(ax, graph, place, style.value_label(landscape))
    ax.margins(0.07)
    style.legend_above(ax, ax.get_legend_handles_labels()[0][::-1])
    return figure


def flooded_graph(landscape: Landscape, count: int) -> nx.Graph:
    """The first `count` minima under a rising flood, and the lowest saddle of each joined pair.

    When one part of the map is full, the flood starts again at the lowest dry minimum.
    """
    values = {minimum.id: minimum.value for minimum in landscape.minima}
    passes: dict[int, dict[int, float]] = {node: {} for node in values}
    for connection in landscape.connections:
        a, b = connection.minima
        if a is not None and b is not None and a is not b:
            passes[a.id].setdefault(b.id, connection.saddle.value)
            passes[b.id].setdefault(a.id, connection.saddle.value)
    graph = nx.Graph()
    for source, level in values.items():
        shore = [(level, source)]
        while shore and len(graph) < count:
            _, node = heapq.heappop(shore)
            if node in graph:
                continue
            graph.add_node(node, value=values[node])
            for neighbour, height in passes[node].items():
                if neighbour in graph:
                    graph.add_edge(node, neighbour, value=height)
                else:
                    heapq.heappush(shore, (height, neighbour))
    return graph


def _layout(graph: nx.Graph) -> dict[int, NDArray[np.float64]]:
    """Each connected part in a square of its own, and the squares on shelves, largest first."""
    parts = sorted(nx.connected_components(graph), key=len, reverse=True)
    sides = [math.sqrt(len(part)) for part in parts]
    shelf_height = max(sides[0], math.sqrt(len(graph) / 1.5))
    place: dict[int, NDArray[np.float64]] = {}
    left, top, shelf_width = 0.0, 0.0, sides[0]
    for part, side in zip(parts, sides, strict=True):
        if top + side > shelf_height + 1e-9:
            left, top, shelf_width = left + shelf_width, 0.0, side
        centre = np.array([left + shelf_width / 2, -top - side / 2])
        nodes = sorted(part)
        place.update(zip(nodes, centre + (side - 0.6) * _spread(graph, nodes), strict=True))
        top += side
    return place


def _spread(graph: nx.Graph, nodes: list[int]) -> NDArray[np.float64]:
    """Places in a unit square about the origin, apart by how many steps lie between the nodes."""
    if len(nodes) == 1:
        return np.zeros((1, 2))
    lengths = dict(nx.all_pairs_shortest_path_length(graph.subgraph(nodes).copy()))
    places = _least_stress(np.array([[lengths[a][b] for b in nodes] for a in nodes], dtype=float))
    # Turn the long side to lie along the page.
    places = places @ np.linalg.eigh(places.T @ places)[1][:, ::-1]
    places -= (places.min(axis=0) + places.max(axis=0)) / 2
    extent = np.ptp(places, axis=0)
    return np.asarray(places / np.maximum(extent, 0.6 * extent.max()))


def _least_stress(steps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Centred places `(n, 2)` that minimise Σ (distance / steps − 1)², by majorisation.

    NetworkX's Kamada-Kawai layout has the same aim, but folds even the camel's six minima, and
    takes too long to draw during a run.
    """
    count = len(steps)
    centring = np.eye(count) - 1 / count
    spreads, axes = np.linalg.eigh(-centring @ steps**2 @ centring / 2)
    # Classical scaling gives the start. A nudge parts the nodes that it puts in one place.
    places = axes[:, -2:] * np.sqrt(spreads[-2:].clip(min=0))
    places += 0.01 * np.random.default_rng(0).normal(size=places.shape)
    nearness = (1 - np.eye(count)) / steps.clip(min=1)

    def laplacian(weights: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray(np.diag(weights.sum(axis=1)) - weights)

    inverse = centring @ np.linalg.inv(laplacian(nearness**2) + 1 / count)
    for _ in range(_LAYOUT_STEPS):
        x, y = places.T
        distances = np.hypot(x[:, None] - x, y[:, None] - y).clip(min=1e-9)
        places = inverse @ (laplacian(nearness / distances) @ places)
    return np.asarray(places)


def _draw_nodes(
    ax: Axes, graph: nx.Graph, place: dict[int, NDArray[np.float64]], value_label: str
) -> None:
    values = np.array([value for _, value in graph.nodes(data="value")])
    labelled = len(graph) <= _MOST_LABELS
    x, y = np.array([place[node] for node in graph]).T
    area = 230 if labelled else style.mark_area(len(graph), 90)
    nodes = ax.scatter(
        x, y, c=values, s=area, cmap="viridis", edgecolors="white", linewidths=0.7, zorder=3
    )
    nodes.set_clim(*style.value_range(values.min(), values.max()))
    style.colour_bar(ax, nodes, value_label, format=style.WholeTicks())
    if labelled:
        for node, shade in zip(graph, np.asarray(nodes.norm(values)), strict=True):
            ax.annotate(
                str(node),
                tuple(place[node]),
                ha="center",
                va="center_baseline",
                fontsize=7 if node < 1000 else 5,
                color="white" if shade < 0.6 else style.INK,
            )
