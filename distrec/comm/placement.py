"""Which rank holds which block, such that few faces leave a node."""

import functools
import itertools
import math
from collections import Counter

import numpy as np

from distrec.arrays import Array


@functools.lru_cache(maxsize=8)
def place(lattice: tuple[int, ...], grid: tuple[int, ...], nodes: tuple[int, ...]) -> Array:
    """The rank at each position (x, y, z, t) of the grid, if rank i is on the node `nodes[i]`.

    The ranks form groups of one size, each within a node, and each group fills a box of the grid. The boxes, and
    the ranks in a box, follow each other with x fastest.
    """
    box = node_box(lattice, grid, math.gcd(*Counter(nodes).values()))
    boxes = [p // side for p, side in zip(grid, box, strict=True)]
    by_node = np.argsort(nodes, kind="stable").reshape((*box, *boxes), order="F")
    ranks = by_node.transpose(0, 4, 1, 5, 2, 6, 3, 7).reshape(grid, order="F")
    ranks.setflags(write=False)
    return ranks


def node_box(lattice: tuple[int, ...], grid: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    """The box of so many ranks that tiles the grid, and has the fewest sites on its faces to other boxes."""

    def surface(box: tuple[int, ...]) -> float:
        return sum(p / (side * extent) for extent, p, side in zip(lattice, grid, box, strict=True) if side < p)

    sides = [[side for side in range(p, 0, -1) if p % side == 0] for p in grid]
    return min((box for box in itertools.product(*sides) if math.prod(box) == ranks), key=surface)
