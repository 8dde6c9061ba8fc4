"""Numbers in text, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np

_CURRENCY = re.compile(r"\s*(?:[$€£¥₹]|USD|EUR|GBP|JPY|CHF)\s*")
_MISSING = re.compile(r"|[-–—.]+|#?n\.?/?a\.?|nan|null|none|unch", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str], name: str) -> str:
    """The mark in a number that cannot be a thousands separator, as in 0.25 or 0,25."""
    pattern = re.compile(r"[-+]?0?([.,])\d+%?|.*\d([.,])(?:\d\d?|\d{4,}) ?%?")
    found = (pattern.fullmatch(_CURRENCY.sub("", cell)) for cell in set(cells))
    marks = {match[1] or match[2] for match in found if match}
    if len(marks) > 1:
        raise ValueError(f"{name} mixes decimal points and decimal commas. Use one of them.")
    return marks.pop() if marks else "."


def number(cell: str, decimal: str) -> float:
    """It raises `ValueError` if the cell holds none."""
    cell, group = _CURRENCY.sub("", cell), "[ '’" + ("," if decimal == "." else ".") + "]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?", cell):
        cell = re.sub(group, "", cell)
    if re.search(group + "|_", cell.removesuffix("%").strip()):
        raise ValueError
    value = float(cell.removesuffix("%").replace(decimal, "."))
    return value / 100 if cell.endswith("%") else value


def is_number(cell: str) -> bool:
    """Under either decimal mark."""
    for decimal in ".,":
        try:
            return bool(np.isfinite(number(cell, decimal)))
        except ValueError:
            continue
    return False
