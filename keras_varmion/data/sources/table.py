"""A CSV file as people save it: named columns, read as numbers when they are asked for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from keras_varmion import files
from keras_varmion.arrays import Array
from keras_varmion.data.sources import numerals
from keras_varmion.data.sources.rows import HEAD, Row, delimiter_of, header_of, is_comment, rows
from keras_varmion.errors import DataError, FileError
from keras_varmion.text import decode

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_BYTES_PER_CELL = 80
_CHUNK_CELLS = 200_000
_UNITS = re.compile(r"\s*(\[(?!\d+\]).*\]|\((?!\d+\)).*\))$|\s+[\[(]1[\])]$")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


class Table:
    """The rows under a file's header.

    Attributes:
        names: the columns' names without their units; "column 1", ... where there are none.
        lines: each row's line in the file.
    """

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'The decimal mark must be "." or ","; got {decimal!r}.')
        remedy = "Save the values as NPZ or HDF5, which need far less."
        files.require_memory(4 * path.stat().st_size, f"Reading {path}", remedy)
        text = decode(path)
        self.path, self._given, self._delimiter = path, decimal, delimiter_of(text, path)
        remaining = rows(text, self._delimiter, path)
        head = list(islice(remaining, HEAD))
        header, start = header_of(head)
        if start >= len(head):
            raise FileError(f"{path} holds no rows of numbers. Expected a table under a header.")
        self.has_header = header is not None
        self.names = _names(header or [""] * len(head[start][1]))
        self._columns = {name: i for i, name in enumerate(self.names)}
        self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        cells = len(self.names) * text.count("\n")
        files.require_memory(_BYTES_PER_CELL * cells, f"Reading {path}", remedy)
        body = self._body(chain(head[start:], remaining), header)
        lines, chunks = [], []
        while chunk := list(islice(body, max(1, _CHUNK_CELLS // len(self.names)))):
            lines.append(np.array([line for line, _ in chunk]))
            chunks.append(np.array([cells for _, cells in chunk], StringDType()))
        self.lines, self._cells = np.concatenate(lines), np.concatenate(chunks)

    def __len__(self) -> int:
        return len(self.lines)

    def text(self, name: str) -> Array:
        return self._cells[:, self._index(name)]

    def holds_numbers(self, name: str) -> bool:
        """False for a column of remarks, and for an empty one."""
        cells = self._cells[:, self._columns[name]]
        return any(map(numerals.is_numeral, cells[cells != ""][:HEAD]))

    def holds_fractions(self, name: str) -> bool:
        """Whether a column is a measurement, whatever its name: ID may be an inner diameter."""
        cells = self._cells[:HEAD, self._columns[name]]
        values = (numerals.parse(cell, self._decimal or ".") for cell in cells)
        return any(value is not None and not value.is_integer() for value in values)

    def numbers(self, names: Sequence[str]) -> Array:
        """These columns as finite (rows, columns) numbers."""
        cells = self._cells[:, [self._index(name) for name in names]]
        decimal = self._decimal
        plain = np.strings.find(cells, "," if decimal == "." else ".") < 0
        plain &= np.strings.find(cells, "_") < 0  # Python reads 1_0 as ten
        if decimal is None:
            plain &= np.strings.find(cells, ",") < 0
        values = np.full(cells.shape, np.nan)
        try:
            simple = cells[plain]
            values[plain] = np.strings.replace(simple, ",", ".") if decimal == "," else simple
        except ValueError:
            values[:] = np.nan
        for row, column in np.argwhere(~np.isfinite(values)):
            values[row, column] = self._number(cells[row, column], row, names[column])
        return values

    def _index(self, name: str) -> int:
        if name in self._repeated:
            raise DataError(f"{self.path} has more than one column {name!r}. Rename one of them.")
        return self._columns[name]

    def _body(self, remaining: Iterator[Row], header: list[str] | None) -> Iterator[Row]:
        width = len(self.names)
        for line, cells in remaining:
            if cells == header or is_comment(cells):
                continue
            if len(cells) > width:
                hint = " A decimal comma needs semicolons between the cells." * (
                    self._delimiter == ","
                )
                raise DataError(
                    f"{self.path}, line {line}, has {len(cells)} cells, the last being "
                    f"{cells[-1]!r}; expected {width}. Name every column, or correct the row.{hint}"
                )
            if cells[0].lower().rstrip(":") in _SUMMARIES:
                raise DataError(
                    f"{self.path}, line {line}, begins with {cells[0]!r}: it seems to sum up the "
                    "rows above it. Remove that row."
                )
            yield line, cells + [""] * (width - len(cells))

    def _holding(self, mark: str) -> Iterator[str]:
        for start in range(0, len(self), step := max(1, _CHUNK_CELLS // len(self.names))):
            cells = self._cells[start : start + step]
            yield from cells[np.strings.find(cells, mark) >= 0]

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark: given, or shown by some cell, or else implied by the delimiter."""
        if self._given:
            return self._given
        for mark in ",." if self._delimiter == ";" else ".,":
            if any(numerals.proves(cell, mark) for cell in self._holding(mark)):
                return mark
        unmarked = not any(map(numerals.is_numeral, self._holding(",")))
        return "." if unmarked and self._delimiter != ";" else None

    @cached_property
    def _grouped(self) -> bool:
        """Whether the mark that is not the decimal one is known to group thousands."""
        if self._given or self._decimal is None:
            return bool(self._given)
        others = self._holding("," if self._decimal == "." else ".")
        return any(numerals.groups_thousands(cell, self._decimal) for cell in others)

    def _number(self, cell: str, row: int, name: str) -> float:
        value = numerals.parse(cell, self._decimal or ".")
        doubtful = numerals.is_ambiguous(cell) and (self._decimal or "neither") not in cell
        if value is not None and np.isfinite(value) and not (doubtful and not self._grouped):
            return value
        where = f"{self.path}, line {self.lines[row]}, column {name!r}"
        if doubtful:
            raise DataError(
                f"{where}: {cell!r} could have a decimal mark or a thousands mark. Say which is "
                "the decimal one with --decimal . or --decimal ,"
            )
        if value is None and any(numerals.parse(cell, mark) is not None for mark in ".,"):
            raise DataError(
                f"{where}: {cell!r} does not have the decimal mark {self._decimal!r} of the other "
                "cells. Use one decimal mark throughout."
            )
        found = repr(cell) if cell else "an empty cell"
        raise DataError(f"{where}: expected a finite number; got {found}. Correct or remove it.")


def _names(header: list[str]) -> list[str]:
    full = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in header]
    full = [re.sub(r"^'(?=[=+@-])", "", name) or f"column {i + 1}" for i, name in enumerate(full)]
    bare = [_UNITS.sub("", name) or name for name in full]
    counts = Counter(bare)
    return [name if counts[name] == 1 else long for name, long in zip(bare, full, strict=True)]
