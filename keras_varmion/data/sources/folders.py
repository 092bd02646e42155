"""A file for each sample as a source: meshes with point data, or tables with a row per point."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from keras_varmion import files
from keras_varmion.arrays import Array
from keras_varmion.data.places import Geometry, Samples
from keras_varmion.data.sources import names
from keras_varmion.data.sources.source import Hints, Source, stacked
from keras_varmion.data.sources.table import Table
from keras_varmion.data.sources.tables import (
    aligned,
    axes_of,
    node_numbers,
    value_names,
    with_header,
)
from keras_varmion.errors import DataError
from keras_varmion.fem.mesh import Mesh
from keras_varmion.progress import progress

_BYTES_PER_CELL = 400  # of a mesh that is kept, with its search trees
_REMEDY = "Import fewer files at a time."


def mesh_source(path: Path, samples: Sequence[Path]) -> Source:
    from keras_varmion.fem.reading import read_mesh_data

    meshes: list[Mesh] = []
    found: list[dict[str, Array]] = []
    differ = False
    for file in _reading(samples):
        mesh, data = read_mesh_data(file)
        values = _scalars(data, mesh.dimension)
        if meshes and _same(mesh, meshes[0]):
            mesh = meshes[0]
        elif not differ:  # at the first file, and again once it is clear that meshes are kept too
            differ = bool(meshes)
            size = 3 * sum(v.nbytes for v in values.values())
            size += differ * _BYTES_PER_CELL * len(mesh.cells)
            files.require_memory(size * len(samples), f"Reading {len(samples):,} files", _REMEDY)
        meshes.append(mesh)
        found.append(values)
    if not any(found):
        raise DataError(
            f"{samples[0]} has no point data. Expected values at the mesh's nodes: convert cell "
            "data to point data first."
        )

    def read(name: str) -> Samples:
        rows = []
        for file, values in zip(samples, found, strict=True):
            rows.append(values[_spelled(name, list(values), file)])
            if not (finite := np.isfinite(rows[-1])).all():
                raise DataError(
                    f"{file} holds NaN or infinity in {name!r}, at node {finite.argmin()}. "
                    "Expected finite numbers: correct or remove that file."
                )
        return stacked(rows)

    every = dict.fromkeys(name for values in found for name in values)
    geometry: Geometry | list[Geometry] = list(meshes) if differ else meshes[0]
    labels = [file.name for file in samples]
    return Source(path, {name: partial(read, name) for name in every}, geometry, labels=labels)


def tables_source(path: Path, samples: Sequence[Path], hints: Hints) -> Source:
    size = 8 * sum(file.stat().st_size for file in samples)
    files.require_memory(size, f"Reading {len(samples):,} files", _REMEDY)
    tables = [with_header(file, hints) for file in _reading(samples)]
    axes = axes_of(tables[0], hints)
    every: list[str] = []
    for table in tables:
        own, text = value_names(table, axes_of(table, hints), hints)
        every += [name for name in own if not names.find(name, every) or table is tables[0]]
    source = Source(path, {}, labels=[file.name for file in samples], unread=text)
    orders = [] if axes else [np.argsort(node_numbers(table), kind="stable") for table in tables]

    def columns(table: Table, wanted: Sequence[str]) -> Array:
        return table.numbers([_spelled(name, table.names, table.path) for name in wanted])

    def read(name: str) -> Samples:
        return stacked([columns(t, [name])[o, 0] for t, o in zip(tables, orders, strict=True)])

    if axes:
        sets = [columns(table, axes) for table in tables]
        source.geometry, orders = aligned(sets, [file.name for file in samples], path)
    source.readers = {name: partial(read, name) for name in every}
    return source


def _reading(samples: Sequence[Path]) -> Iterator[Path]:
    with progress("Reading", len(samples), shown=len(samples) > 1) as bar:
        for file in samples:
            yield file
            bar.advance()


def _spelled(name: str, found: Sequence[str], file: Path) -> str:
    if spelled := names.find(name, found):
        return spelled
    raise DataError(
        f"{file} has no {name!r}, which other files have; it holds {names.listed(found)}. Correct "
        "or remove that file."
    )


def _same(a: Mesh, b: Mesh) -> bool:
    return np.array_equal(a.points, b.points) and np.array_equal(a.cells, b.cells)


def _scalars(data: dict[str, Array], dimension: int) -> dict[str, Array]:
    """Point data with a vector v as v_0, v_1, ... A flat mesh's vectors lose a zero z."""
    scalars: dict[str, Array] = {}
    for name, values in data.items():
        if names.is_bookkeeping(name):
            continue
        with np.errstate(over="ignore"):
            columns = np.reshape(values, (len(values), -1)).T.astype(np.float32)
        if dimension == 2 and len(columns) == 3 and not columns[2].any():
            columns = columns[:2]
        scalars |= {name if len(columns) == 1 else f"{name}_{i}": c for i, c in enumerate(columns)}
    return scalars
