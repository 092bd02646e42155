"""Mesh files, whatever their format."""

import warnings
from pathlib import Path

import meshio
import numpy as np

from keras_varmion.arrays import Array
from keras_varmion.errors import FileError, MeshError, VarmionWarning
from keras_varmion.fem.cleaning import cleaned
from keras_varmion.fem.formats import abaqus, general, gmsh, xdmf
from keras_varmion.fem.formats.contents import Contents
from keras_varmion.fem.mesh import Mesh
from keras_varmion.files import PathLike, existing, require_memory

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
    if suffix in (".msh", ".msh2", ".msh4", ".gmsh"):
        return gmsh.read(path)
    if suffix == ".inp":
        return abaqus.read(path)
    if suffix in (".xdmf", ".xmf"):
        return xdmf.read(path)
    # TetGen's mesh is several files, and an SVG is only a drawing.
    forms = set(meshio.extension_to_filetypes.get(suffix, ())) - {"tetgen", "svg"}
    if not forms:
        raise FileError(
            f"Expected a mesh file (.msh, .inp, .vtk, .vtu, .xdmf or .mesh); got {path}. Export the "
            "mesh in one of those formats; a geometry must be meshed first."
        )
    return general.read(path, forms.pop())
