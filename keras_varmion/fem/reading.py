"""Mesh files, whatever their format."""

import warnings
from pathlib import Path

import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import FileError, MeshError, VarmionWarning
from keras_varmion.fem.cleaning import cleaned
from keras_varmion.fem.formats import abaqus, general, gmsh, medit, xdmf
from keras_varmion.fem.formats.contents import Contents
from keras_varmion.fem.mesh import Mesh
from keras_varmion.files import PathLike, existing, require_memory

# Formats that need more than meshio's reader alone.
_READERS = {
    ".inp": abaqus.read,
    ".mesh": medit.read,
    **dict.fromkeys((".msh", ".msh2", ".msh4", ".gmsh"), gmsh.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
}
# meshio has more readers, but on a truncated file they hang or return a part of the mesh.
_PLAIN = {
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".meshb": "medit",
    ".med": "med",
    ".xml": "dolfin",
    **dict.fromkeys((".bdf", ".nas"), "nastran"),
}
_MEMORY_PER_BYTE = 10  # a floor: text needs more than this, and compressed files far more


def read_mesh(path: PathLike) -> Mesh:
    """The mesh in a file, with its named boundaries and regions."""
    return read_mesh_data(path)[0]


def read_mesh_data(path: PathLike) -> tuple[Mesh, dict[str, Array]]:
    """The mesh in a file, and its point data: (nodes,) or (nodes, C) at `mesh.points`."""
    contents = _contents(existing(path, "mesh file"))
    try:
        mesh, kept = cleaned(contents)
    except MeshError as error:
        raise MeshError(f"Cannot use {path}. {error}") from None
    for notice in dict.fromkeys(contents.notices):
        warnings.warn(f"{Path(path).name}: {notice}", VarmionWarning, stacklevel=2)
    data = {}
    for name, values in contents.point_data.items():
        columns = values[kept].astype(np.float64).reshape(len(kept), -1)
        data[name] = columns[:, 0] if columns.shape[1] == 1 else columns
    return mesh, data


def _contents(path: Path) -> Contents:
    if not path.is_file():
        raise FileError(f"Expected a mesh file, but {path} is a folder. Name a file in it.")
    size, suffix = path.stat().st_size, path.suffix.lower()
    if size == 0:
        raise FileError(f"{path} is empty. Export or copy it again.")
    require_memory(_MEMORY_PER_BYTE * size, f"Reading {path}", "Coarsen the mesh.")
    if suffix in _READERS:
        return _READERS[suffix](path)
    if suffix in _PLAIN:
        return general.read(path, _PLAIN[suffix])
    outline = suffix in (".stl", ".obj", ".ply", ".off", ".step", ".stp", ".iges", ".igs", ".geo")
    remedy = "It holds only a surface or a geometry: mesh it" if outline else "Export the mesh"
    raise FileError(
        f"Expected a mesh file (.msh, .inp, .vtk, .vtu, .xdmf or .mesh); got {path}. {remedy} in "
        "one of those formats."
    )
