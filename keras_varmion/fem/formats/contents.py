"""What a mesh file holds, before it is cleaned up."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import FileError

# Each family's dimension and corners. Every format lists a cell's corners before its other nodes.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
    "polyhedron": (3, 0),
}
SECOND_ORDER = "Its second-order cells were read by their corners, so curved edges are straight."
_SYNONYMS = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


@dataclass(frozen=True, eq=False)
class Cells:
    family: str  # a key of SHAPES
    nodes: Array  # (c, k) rows of the file's points

    @classmethod
    def of(cls, kind: str, nodes: Array) -> "Cells":
        """Cells of a kind as meshio spells it, such as "triangle6"."""
        family = re.sub(r"^vtk_lagrange_|\d+$", "", kind.lower())
        if family == "polyhedron":
            return cls(family, np.zeros((len(nodes), 0), np.int64))
        if family == "polygon":
            family = {3: "triangle", 4: "quad"}.get(nodes.shape[1], family)
        return cls(_SYNONYMS.get(family, family), np.asarray(nodes, np.int64))

    @property
    def dimension(self) -> int:
        return SHAPES[self.family][0] if self.family in SHAPES else 3

    @property
    def corners(self) -> Array:
        return self.nodes[:, : SHAPES[self.family][1]]

    def __getitem__(self, rows: Array) -> "Cells":
        return Cells(self.family, self.nodes[rows])


@dataclass(eq=False)
class Contents:
    """Cells of any dimension, which may repeat. A group lists its cells by their nodes."""

    points: Array
    cells: list[Cells]
    groups: defaultdict[str, list[Cells]] = field(default_factory=lambda: defaultdict(list))
    node_sets: dict[str, Array] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    may_copy_nodes: bool = False  # some solvers write each cell with its own copy of its corners


def damaged(path: Path, reason: str) -> FileError:
    return FileError(f"{path} is truncated or damaged: {reason}. Export or copy it again.")


def rows_of(labels: Array, wanted: Array) -> Array:
    """Where each of `wanted` stands in `labels`, or -1. Labels may be sparse and in any order."""
    if not len(labels):
        return np.full(wanted.shape, -1)
    order = np.argsort(labels, kind="stable")
    rows = order[np.searchsorted(labels[order], wanted, side="right") - 1]
    return np.where(labels[rows] == wanted, rows, -1)
