"""XDMF files. meshio reads one grid; FEniCS and time series keep tags and fields in others."""

from copy import deepcopy
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type

from keras_varmion.errors import FileError
from keras_varmion.fem.formats import general
from keras_varmion.fem.formats.contents import Contents, damaged

_SPELLINGS = {name.lower(): name for name in (*xdmf_to_meshio_type, "Mixed")}


def read(path: Path) -> Contents:
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(path, f"it is not valid XML ({error})") from None
    notices = []
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        steps = series.findall("Grid")
        for step in steps[:-1]:  # they stay in the file, since the first may hold the mesh
            step.set("Superseded", "yes")
        notices += ["It has several time steps; the last was kept."] * (len(steps) > 1)
    grids = [grid for grid in root.iter("Grid") if grid.find("Grid") is None]
    current = [grid for grid in grids if not grid.get("Superseded")]
    main = next((grid for grid in grids if grid.find("Geometry") is not None), None)
    if main is None:
        raise damaged(path, "it has no grid with a geometry")
    first, *others = (_grid(path, root, grid, main) for grid in current)
    for other in others:
        if not np.array_equal(other.points, first.points):
            raise FileError(
                f"{path} holds several meshes; expected one. Join them with ParaView's Merge "
                "Blocks filter, or export one."
            )
        first.cells += other.cells
        first.point_data |= other.point_data
        for name, group in other.groups.items():
            first.groups[name] += group
    first.notices += notices
    return first


def _grid(path: Path, root: Element, grid: Element, main: Element) -> Contents:
    """One grid, as a file of its own. What it lacks, it includes from the `main` grid."""
    alone = Element("Xdmf", Version="3.0")
    copy = ElementTree.SubElement(ElementTree.SubElement(alone, "Domain"), "Grid")
    for tag in ("Topology", "Geometry"):
        copy.extend(deepcopy(grid.findall(tag) or main.findall(tag)))
    names = [item for item in grid.findall("Information") if item.text]
    fields = [item for item in grid.findall("Attribute") if item.get("Center") != "Grid"]
    copy.extend(deepcopy(names + fields))
    for element in copy:
        if element.tag == "Attribute":
            element.set("Center", element.get("Center", "Node"))
        for key in {"Type", "TopologyType"} & set(element.attrib):
            element.set(key, _SPELLINGS.get(element.attrib[key].lower(), element.attrib[key]))
        if element.tag == "Geometry" and "Type" not in element.attrib:
            element.set("GeometryType", element.get("GeometryType", "XYZ"))
    for item in copy.iter("DataItem"):
        _resolve(item, path, root)
    return general.converted(general.parse(path, "xdmf", ElementTree.tostring(alone))[0])


def _resolve(item: Element, path: Path, root: Element) -> None:
    """Follow a reference to another item, and find the file that holds the numbers."""
    if reference := item.get("Reference"):
        pointer = (item.text or "") if reference == "XML" else reference
        try:
            target = root.find(pointer.strip().removeprefix("/Xdmf/"))
        except (SyntaxError, TypeError, KeyError):
            target = None
        if target is None:
            raise damaged(path, f"nothing is at {pointer.strip()!r}")
        item.attrib, item.text = dict(target.attrib), target.text
    form = item.attrib.setdefault("Format", "XML")
    if form != "XML":
        file, colon, inside = (item.text or "").strip().partition(":" if form == "HDF" else "\n")
        if not (path.parent / file).is_file():
            raise FileError(f"{path} keeps its numbers in {file}, which is missing. Copy it too.")
        item.text = f"{(path.parent / file).resolve()}{colon}{inside}"
