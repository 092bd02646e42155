"""The syntax of an Abaqus input file: keywords, their options and their data lines."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from keras_varmion.errors import FileError
from keras_varmion.text import decode

_DEEPEST = 10
# A keyword line that ends in a comma, and whose options go on in the next line.
_CONTINUED = re.compile(r"^(\*[^*\n].*,)[ \t]*\n(?=[^*\n]*=)", re.MULTILINE)


@dataclass(eq=False)
class Keyword:
    name: str  # in upper case, without blanks
    options: dict[str, str]  # keys in upper case
    place: str  # its line and file, for messages
    lines: list[str] = field(default_factory=list)

    @property
    def rows(self) -> list[list[str]]:
        return [[item.strip().strip('"') for item in line.split(",")] for line in self.lines]

    @property
    def items(self) -> list[str]:
        return ",".join(self.lines).replace(",", " ").split()


def keywords(path: Path) -> list[Keyword]:
    """Every keyword in order, with included files spliced in."""
    found = [Keyword("", {}, str(path))]
    _scan(path, found, 0)
    return found


def _scan(path: Path, found: list[Keyword], depth: int) -> None:
    text = _CONTINUED.sub(r"\1", decode(path))
    for line in map(str.strip, text.split("\n")):
        if line.startswith("*") and not line.startswith("**"):
            keyword = _keyword(line, f"{line[:60]!r} in {path}")
            if keyword.name != "INCLUDE":
                found.append(keyword)
            if keyword.name in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in keyword.options:
                _scan(_included(path, keyword, depth), found, depth + 1)
        elif line and not line.startswith("**"):
            found[-1].lines.append(line)


def _keyword(line: str, place: str) -> Keyword:
    name, *options = line[1:].split(",")
    pairs = (option.partition("=") for option in options)
    values = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
    return Keyword("".join(name.split()).upper(), values, place)


def _included(path: Path, keyword: Keyword, depth: int) -> Path:
    target = path.parent / keyword.options["INPUT"].replace("\\", "/")
    if not target.is_file():
        raise FileError(f"{keyword.place} includes {target}, which is missing. Copy it there.")
    if depth == _DEEPEST:
        raise FileError(f"{keyword.place} includes files in a circle. Remove that line.")
    return target
