"""Small irregular meshes of every kind of cell, and the folder of other projects' files."""

from pathlib import Path

import numpy as np
import pytest

import keras_varmion as kv

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = ROOT.parent / "shared" / "reference"
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="other projects' files are not in ../shared/reference"
)
KINDS = ("triangle", "quad", "mixed", "tetra", "hexahedron")
SIZE = np.array([1.2, 0.9, 0.7])


def warped(kind, refinement=1):
    """A box of `SIZE` whose inner nodes are moved smoothly, with the regions "near" and "far"."""
    d = 3 if kind in ("tetra", "hexahedron") else 2
    counts = [refinement * cells + 1 for cells in (4, 3, 2)[:d]]
    grid = kv.Mesh.rectangle(counts, SIZE[:d], "quad" if kind == "mixed" else kind)
    cells = grid.cells
    if kind == "mixed":
        split = grid.points[cells, 0].mean(axis=1) > SIZE[0] / 2
        halves = [cells[split][:, corners] for corners in ([0, 1, 2, 2], [0, 2, 3, 3])]
        cells = np.concatenate([halves[0], cells[~split], halves[1]])
    near = grid.points[cells, 0].mean(axis=1) < SIZE[0] / 2
    bump = np.sin(np.pi * grid.points / SIZE[:d]).prod(axis=1, keepdims=True)
    regions = {"near": np.flatnonzero(near), "far": np.flatnonzero(~near)}
    return kv.Mesh(grid.points + bump * [0.05, -0.03, 0.02][:d], cells, regions=regions)


def error(mesh, u, exact):
    """The L² error, by the nodal weights."""
    return np.sqrt(mesh.weights @ (u - exact(mesh.points)) ** 2)


def linear_field_error(mesh):
    """How far a solve is from the linear field that its boundary values come from."""
    slope = np.array([2.0, -3.0, 0.5])[: mesh.dimension] / np.ptp(mesh.points, axis=0).max()
    mesh = mesh.with_boundaries({"skin": mesh.facets.outer})
    u = kv.problems.Heat(mesh, boundary={"skin": kv.Dirichlet(lambda x: 1 + x @ slope)}).solve()
    return np.abs(u - 1 - mesh.points @ slope).max()
