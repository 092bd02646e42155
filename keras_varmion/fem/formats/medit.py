"""Medit text files, rewritten in the one layout, and with the few keywords, that meshio reads."""

import re
from pathlib import Path

from keras_varmion.errors import FileError
from keras_varmion.fem.formats import general
from keras_varmion.fem.formats.contents import SECOND_ORDER, Contents, damaged
from keras_varmion.text import decode

_CORNERS = {
    "Edges": 2,
    "Triangles": 3,
    "Quadrilaterals": 4,
    "Tetrahedra": 4,
    "Pyramids": 5,
    "Prisms": 6,
    "Hexahedra": 8,
    "Hexaedra": 8,
}


def read(path: Path) -> Contents:
    words = re.split(r"\b([A-Z][A-Za-z]{2}\w*)", re.sub(r'#.*|".*"', "", decode(path)))
    if "MeshVersionFormatted" not in words:
        raise FileError(
            f"{path} has no MeshVersionFormatted line, so it is not a Medit mesh. MFEM also writes "
            ".mesh files: export those as VTK."
        )
    if "End" not in words:
        raise damaged(path, "it has no End line")
    lines, notices = ["MeshVersionFormatted 2"], []  # version 1 would be read in single precision
    for keyword, body in zip(words[1::2], words[2::2], strict=True):
        kind = re.sub(r"[PQ][1-4]$", "", keyword)
        if kind not in ("Dimension", "Vertices", *_CORNERS):
            continue
        count, *numbers = body.split() or [""]
        if not count.isdigit() or (numbers and (not int(count) or len(numbers) % int(count))):
            raise damaged(path, f"its {keyword} are not as many as it announces")
        if kind != keyword and kind in _CORNERS and numbers:
            width, corners = len(numbers) // int(count), _CORNERS[kind]
            numbers = [x for i, x in enumerate(numbers) if not corners <= i % width < width - 1]
            notices.append(SECOND_ORDER)
        if kind == "Dimension" or numbers:
            lines += [kind, count, " ".join(numbers)]
        elif int(count):
            raise damaged(path, f"its {keyword} are missing")
    data = "\n".join([*lines, "End\n"]).encode()
    contents = general.converted(general.parse(path, "medit", data)[0])
    contents.notices += notices
    return contents
