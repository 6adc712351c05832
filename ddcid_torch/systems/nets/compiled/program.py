"""From a graph to the list of instructions that the kernel runs."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ddcid_torch.systems.nets.compiled.graph import ONE, ZERO, Graph, Nodes, Op, reached


@dataclass(frozen=True)
class Program:
    """Shared values lie in a table: the weights, the directions, then the constants.

    The others lie in slots, each with a lane for each example: ones, the inputs, then the results
    of the instructions in order.
    """

    instructions: NDArray[np.int32]
    """Rows of: the `Op`; the slot or total that it writes; and three places in `terms`, between
    which lie its products of a shared value and a slot, and those of two slots."""
    terms: NDArray[np.int32]  # (count, 2)
    constants: NDArray[np.float64]
    slots: int
    common: int
    """So many instructions come first, and do not depend on the directions."""

    def resumed(self) -> "Program":
        """The same without the common instructions, whose slots are then its inputs."""
        return replace(self, instructions=self.instructions[self.common :], common=0)

    @property
    def common_slots(self) -> int:
        return self.slots - int(np.count_nonzero(self.instructions[self.common :, 0] != Op.TOTAL))


def assemble(graph: Graph, results: Nodes, along_directions: Nodes) -> Program:
    """What it takes to compute two lists of `TOTAL` nodes. Each list has its own row of totals."""
    ops, wanted = graph.ops, np.append(results, along_directions)
    terms = _needed(len(ops), wanted, _without_copies(ops, graph.terms))
    nodes, left, right = terms = _spliced(ops, terms)
    used = np.zeros(len(ops), dtype=bool)
    used[terms], used[wanted] = True, True
    directions = np.flatnonzero(ops == Op.DIRECTION)
    late = reached(len(ops), directions, np.append(left, right), np.tile(nodes, 2))
    computed = np.flatnonzero(used & (ops > Op.INPUT))
    computed = computed[late[computed].argsort(kind="stable")]
    constants = {
        value: node for value, node in graph.constants.items() if used[node] and node > ONE
    }

    places = np.zeros(len(ops), dtype=np.int64)
    shared = np.flatnonzero((ops == Op.WEIGHT) | (ops == Op.DIRECTION))
    shared = np.append(shared, [*constants.values()]).astype(np.int64)
    slots = np.append(np.flatnonzero(ops == Op.INPUT), computed[ops[computed] != Op.TOTAL])
    for group in (shared, slots, results, along_directions):
        places[group] = np.arange(len(group))

    # The table's last entry is a 1, which is quicker to load than the slot of ones.
    swapped = (ops[right] < Op.INPUT) | ((right == ONE) & (ops[left] >= Op.INPUT))
    left, right = np.where(swapped, right, left), np.where(swapped, left, right)
    pairs = np.stack([np.where(left == ONE, len(shared), places[left]), places[right]], axis=1)
    keys = 2 * nodes + ((ops[left] >= Op.INPUT) & (left != ONE))
    order = keys.argsort(kind="stable")
    bounds = keys[order].searchsorted(2 * computed[:, None] + np.arange(3))
    instructions = np.column_stack([ops[computed], places[computed], bounds])
    return Program(
        np.ascontiguousarray(instructions, dtype=np.int32),
        np.ascontiguousarray(pairs[order], dtype=np.int32),
        np.array([*constants, 1.0]),
        len(slots),
        int(np.count_nonzero(~late[computed])),
    )


def _without_copies(ops: NDArray[np.int32], terms: Nodes) -> Nodes:
    """Read past each sum that is zero, or only repeats a slot."""
    while True:
        nodes = terms[0]
        counts, sources = np.bincount(nodes, minlength=len(ops)), np.arange(len(ops))
        sources[(counts == 0) & (ops == Op.SUM)] = ZERO
        plain, others = _plain(terms)
        copies = plain & (counts[nodes] == 1) & (ops[nodes] == Op.SUM) & (ops[others] >= Op.INPUT)
        sources[nodes[copies]] = others[copies]
        factors = _followed(sources)[terms[1:]]
        if np.array_equal(factors, terms[1:]):
            return terms
        terms = np.vstack([nodes, factors])[:, (factors != ZERO).all(axis=0)]


def _needed(count: int, wanted: Nodes, terms: Nodes) -> Nodes:
    nodes, left, right = terms
    return terms[:, reached(count, wanted, np.tile(nodes, 2), np.append(left, right))[nodes]]


def _spliced(ops: NDArray[np.int32], terms: Nodes) -> Nodes:
    """Merge each sum into the one sum that reads it, which spares storing and loading it."""
    nodes, (plain, others) = terms[0], _plain(terms)
    readers = np.bincount(terms[1:].ravel(), minlength=len(ops))
    merged = plain & (readers[others] == 1) & (ops[others] == Op.SUM) & (ops[nodes] != Op.MAX)
    owners = np.arange(len(ops))
    owners[others[merged]] = nodes[merged]
    return np.vstack([_followed(owners)[nodes], terms[1:]])[:, ~merged]


def _plain(terms: Nodes) -> tuple[NDArray[np.bool_], Nodes]:
    """Which products have a factor of one, and their other factors."""
    _, left, right = terms
    return (left == ONE) | (right == ONE), np.where(left == ONE, right, left)


def _followed(pointers: Nodes) -> Nodes:
    """Where each chain of pointers ends."""
    while not np.array_equal(pointers[pointers], pointers):
        pointers = pointers[pointers]
    return pointers
