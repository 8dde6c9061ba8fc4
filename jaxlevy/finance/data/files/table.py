"""A table of text cells, from a CSV file of any dialect or from a data frame."""

import codecs
import csv
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

_SEPARATORS = (",", ";", "\t", "|", " ")
# A UTF-32 mark starts with the UTF-16 one, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# How the files of spreadsheets, archives and Parquet start.
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")
_TITLE_LINES, _BLOCK_BYTES = 50, 2**20
# A file may have this many bytes for each row that is allowed.
_ROW_BYTES = 2**10


class Table(NamedTuple):
    """Its rows are not blank, and are at least as long as its header."""

    name: str
    # The lines outside the table, and the separator of their cells.
    title: list[str]
    separator: str
    header: list[str]
    rows: list[list[str]]
    # Each row's line in a file, counted from 1, or its position in a frame, from 0.
    numbers: list[int]
    unit: str = "line"

    def locate(self, row: int) -> str:
        return f"{self.unit} {self.numbers[row]} of {self.name}"

    def column(self, place: int) -> list[str]:
        return [row[place] for row in self.rows]

    def keeping(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        return self._replace(
            rows=[self.rows[row] for row in kept], numbers=[self.numbers[row] for row in kept]
        )

    def check_lengths(self) -> None:
        if not self.rows:
            raise ValueError(f"{self.name} has a header and no quotes.")
        for number, row in enumerate(self.rows):
            if any(row[len(self.header) :]):
                raise ValueError(
                    f"There are more cells than headers on {self.locate(number)}. Quote any number "
                    f"that holds {self.separator!r}."
                )


def _too_long(name: str, most_rows: int) -> ValueError:
    return ValueError(
        f"{name} is past the limit of {most_rows:,} rows, or of {_ROW_BYTES:,} bytes for each of "
        "them. Keep the rows of one underlying on one day."
    )


def _read_bytes(path: str | os.PathLike[str], most_rows: int | None) -> bytes:
    blocks, ends = [], {b"\n": 0, b"\r": 0}
    with open(path, "rb") as file:
        while block := file.read(_BLOCK_BYTES):
            blocks.append(block)
            ends = {end: count + block.count(end) for end, count in ends.items()}
            rows = max(ends[b"\n"] or ends[b"\r"], len(blocks) * _BLOCK_BYTES // _ROW_BYTES)
            if most_rows is not None and rows > most_rows + 1:
                raise _too_long(str(path), most_rows)
    return b"".join(blocks)


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and on the headers, which is all that is read.
        text = data.decode("cp1252", errors="replace")
    return _normalised(text).rstrip("\x1a").replace("\0", "")


def split_line(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def read_file(
    path: str | os.PathLike[str], score: Callable[[list[str]], int], most_rows: int | None = None
) -> Table:
    """The header is the first line, under any separator, whose cells have the highest `score`."""
    data = _read_bytes(path, most_rows)
    if data.startswith(_BINARY):
        raise ValueError(f"{path} is not a text file. Save it as CSV, or load it with pandas.")
    lines = re.split(r"\r*\n|\r", _decode(data))
    places = [(n, mark) for n in range(min(len(lines), _TITLE_LINES)) for mark in _SEPARATORS]
    start, separator = max(places, key=lambda at: score(split_line(lines[at[0]][:4096], at[1])))
    # A comment has a space after its mark, unlike a spreadsheet's #N/A.
    comments = dict.fromkeys(line for line in lines[start + 1 :] if line.lstrip().startswith("# "))
    body = ("" if line in comments else line.strip(" ") for line in lines[start + 1 :])
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    rows, numbers, first = [], [], start + 2
    try:
        header = split_line(lines[start], separator)
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(cells + [""] * (len(header) - len(cells)))
                numbers.append(first)
            # A quotation mark that is not closed would take in the rows that follow.
            if sum(cell.count(separator) for cell in cells) >= len(header) > 1 and (
                start + 1 + reader.line_num > first
            ):
                raise csv.Error
            first = start + 2 + reader.line_num
    except csv.Error:
        raise ValueError(
            f"A cell on line {first} of {path} does not end. Close its quotation mark."
        ) from None
    return Table(str(path), [*lines[:start], *comments], separator, header, rows, numbers)


def read_frame(frame: Any, most_rows: int | None) -> Table:
    """The index counts as a first column, unless it only numbers the rows."""
    if most_rows is not None and len(frame) > most_rows:
        raise _too_long("the frame", most_rows)
    is_named = any(name is not None for name in frame.index.names)
    is_matrix = all(re.search(r"\d", str(header)) for header in frame.columns)
    if is_named or is_matrix or frame.index.dtype.kind not in "iu":
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)

    def text(value: object) -> str:
        parts = value if isinstance(value, tuple) else (value,)
        return _normalised(" ".join(map(str, parts))).strip()

    # Through text, a float32 keeps the digits that it shows.
    cells = frame.astype(str).astype(object).where(frame.notna(), "")
    rows = [list(map(text, row)) for row in cells.to_numpy().tolist()]
    header, numbers = list(map(text, frame.columns)), list(range(len(rows)))
    table = Table("the frame", [], ",", header, rows, numbers, "row")
    return table.keeping(number for number, row in enumerate(rows) if any(row))
