"""A part of an Abaqus model: nodes and elements under their own numbers."""

import re
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from keras_varmion.arrays import Array
from keras_varmion.errors import FileError
from keras_varmion.fem.formats.contents import Cells
from keras_varmion.fem.formats.keywords import Keyword

# An element's name gives its dimension and its number of nodes, whatever its physics.
_SOLID = re.compile(r"(?:[A-Z]*C3D|COH3D|Q3D|SC|CSS)(\d+)")
_PLANE = re.compile(r"(?:CPS|CPEG?|[A-Z]*C2D|COH2D|[A-Z]*AX|STRI|D?S|M3D|SFM3D|R3D)([34689])")
_LINE = re.compile(r"(?:T[23]D|DCC?1D|RB?[23]D|RAX)([23])|(?:B|PIPE)[23]([123])")
_LUMPED = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|D?GAP|DCOUP|JOINT")
_SOLIDS = {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}


@dataclass(eq=False)
class Part:
    name: str = ""
    labels: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[tuple[Array, Cells]] = field(default_factory=list)  # nodes by their labels
    # Sets and surfaces, which are resolved once every part is known.
    deferred: list[tuple[Keyword, Array | None]] = field(default_factory=list)

    def add_nodes(self, keyword: Keyword) -> None:
        rows = [(line.upper().replace("D", "E") + ",,,").split(",")[:4] for line in keyword.lines]
        table = np.array([[float(item.strip() or 0) for item in row] for row in rows])
        table = table.reshape(-1, 4)
        self.labels.append(table[:, 0].astype(np.int64))
        self.points.append(table[:, 1:])
        if "NSET" in keyword.options:
            self.deferred.append((keyword, self.labels[-1]))

    def add_elements(self, keyword: Keyword, notices: list[str]) -> None:
        name = keyword.options["TYPE"].upper()
        if _LUMPED.match(name):
            notices.append(f"Its {name} elements were left out.")
            labels = np.array([row[0] for row in keyword.rows], np.int64)
        else:
            family, count = _shape(name, keyword)
            if family == "line":  # a beam may list one more node, for its orientation
                table = np.array([[row[0], row[1], row[count]] for row in keyword.rows], np.int64)
                table = table.reshape(-1, 3)
            else:
                table = np.array(keyword.items, np.int64).reshape(-1, 1 + count)
            labels = table[:, 0]
            self.elements.append((labels, Cells(family, table[:, 1:])))
        if "AX" in name:
            notices.append("Its axisymmetric elements are solved as plane ones, not as rings.")
        if "ELSET" in keyword.options:
            self.deferred.append((keyword, labels))

    def instance(self, name: str) -> "Part":
        return Part(name, [*self.labels], [*self.points], [*self.elements], [*self.deferred])

    def move(self, keyword: Keyword) -> None:
        """Apply an instance's translation, and then its rotation about the line from a to b."""
        for row in keyword.rows:
            numbers = np.array([float(item or 0) for item in row])
            if len(numbers) < 7:
                self.points = [x + np.append(numbers, [0, 0])[:3] for x in self.points]
            elif numbers[6]:
                a, axis = numbers[:3], numbers[3:6] - numbers[:3]
                turn = Rotation.from_rotvec(numbers[6] * axis / np.linalg.norm(axis), degrees=True)
                self.points = [a + (x - a) @ turn.as_matrix().T for x in self.points]


def _shape(name: str, keyword: Keyword) -> tuple[str, int]:
    if solid := _SOLID.match(name):
        count = int(solid[1])
        return _SOLIDS.get(count, "pyramid" if count == 5 else "wedge"), count
    if plane := _PLANE.match(name):
        return "triangle" if plane[1] in "36" else "quad", int(plane[1])
    if line := _LINE.match(name):
        return "line", int(line[1]) if line[1] else 2 + (line[2] == "2")
    raise FileError(
        f"Unknown element type {name!r} at {keyword.place}. Expected plane, shell or solid "
        "elements, such as DC2D3, CPS4, S4R, DC3D4 or C3D8. Change the type, or remove them."
    )
