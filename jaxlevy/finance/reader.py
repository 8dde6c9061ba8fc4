"""Reading quotes from a CSV file, as people and spreadsheets save it."""

import codecs
import csv
import io
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from .quotes import Quotes, as_quotes

# The header of each field of `Quotes`. The field's own name is accepted too.
_HEADERS = ("spot", "strike", "maturity", "implied_vol", "rate", "dividend")
_COLUMNS = dict(zip(Quotes._fields, _HEADERS, strict=True))
_SEPARATORS = (",", ";", "\t", "|", " ")
# A UTF-32 mark starts with the UTF-16 one, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and on the headers, which is all that is read.
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text).replace("−", "-").rstrip("\x1a")


def _field(header: str) -> str | None:
    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text.casefold())

    names = {letters(name): field for field in _COLUMNS for name in (field, _COLUMNS[field])}
    names |= {"impliedvolatility": "implied_vols", "dividendyield": "dividends"}
    return names.get(letters(header))


def _find_header(lines: list[str]) -> tuple[int, str, list[str | None]]:
    """The line and the separator that give the most known columns, and each column's field."""
    candidates = [
        (number, separator, [_field(cell) for cell in cells])
        for number, line in enumerate(lines[:50])
        for separator in _SEPARATORS
        for cells in csv.reader(
            [line[:4096].strip(" ")], delimiter=separator, skipinitialspace=True
        )
    ]
    return max(candidates, key=lambda found: len(set(found[2]) - {None}), default=(0, ",", []))


def _decimal_mark(cells: list[str], path: Any) -> str:
    """The mark in a number that cannot be a thousands separator, as in 0.25 or 0,25."""
    marks = {
        found[1] or found[2]
        for cell in cells
        if (found := re.fullmatch(r"[-+]?0?([.,])\d+%?|.*\d([.,])(?:\d\d?|\d{4,}) ?%?", cell))
    }
    if len(marks) > 1:
        raise ValueError(f"{path} mixes decimal points and decimal commas. Use one of them.")
    return marks.pop() if marks else "."


def _number(cell: str, decimal: str) -> float:
    group = "[ '’" + ("," if decimal == "." else ".") + "]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?", cell):
        cell = re.sub(group, "", cell)
    if re.search(group + "|_", cell.removesuffix("%").strip()):
        raise ValueError
    value = float(cell.removesuffix("%").replace(decimal, "."))
    return value / 100 if cell.endswith("%") else value


def read_quotes(path: str | os.PathLike[str]) -> Quotes:
    """Read and check a CSV file with one quote a row. It needs pandas.

    The columns are `spot`, `strike`, `maturity` (in years), `implied_vol`, `rate` and, if there
    is one, `dividend`, in any order and any case. Others are ignored. The encoding, the separator
    and the decimal mark are detected, and a bad entry is reported with its line.
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("read_quotes needs pandas. Run: pip install pandas") from None

    lines = re.split(r"\r*\n|\r", _decode(Path(path).read_bytes()))
    start, separator, fields = _find_header(lines)
    for field, header in _COLUMNS.items():
        if fields.count(field) != 1 and (field in fields or field != "dividends"):
            raise ValueError(
                f"{path} needs one column named {header}, and has {fields.count(field)}. The "
                f"header should name {', '.join(_HEADERS[:-1])}; it reads {lines[start][:200]!r}."
            )
    # A comment has a space after its mark, unlike a spreadsheet's #N/A.
    body = ["" if line.lstrip().startswith("# ") else line.strip(" ") for line in lines[start:]]
    table = pandas.read_csv(
        io.StringIO("\n".join(body)),
        sep=separator,
        names=range(1 + max(line.count(separator) for line in body)),
        dtype=str,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    table = table.fillna("").map(str.strip).iloc[1:]
    table = table[(table != "").any(axis=1)]
    if table.empty:
        raise ValueError(f"{path} has a header and no quotes.")

    def line_of(row: Any) -> str:
        return f"line {start + 1 + np.asarray(table.index)[row]} of {path}"

    def locate(field: str, row: int) -> str:
        return f"{_COLUMNS[field]} on {line_of(row)}"

    surplus = (table.to_numpy()[:, len(fields) :] != "").any(axis=1)
    if surplus.any():
        raise ValueError(
            f"There are more cells than headers on {line_of(surplus.argmax())}. Quote any number "
            f"that holds {separator!r}."
        )
    cells = {field: list(table[place]) for place, field in enumerate(fields) if field}
    decimal = _decimal_mark([cell for column in cells.values() for cell in column], path)

    def parse(field: str, row: int, cell: str) -> float:
        try:
            return _number(cell, decimal)
        except ValueError:
            raise ValueError(
                f"{locate(field, row)} must be a number, got {cell!r}. Correct or drop that line."
            ) from None

    numbers = {f: [parse(f, *entry) for entry in enumerate(cells[f])] for f in cells}
    return as_quotes([numbers.get(field, 0.0) for field in _COLUMNS], locate)
