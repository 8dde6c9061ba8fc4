"""`read_quotes`: a file that has a volatility, a rate and the spot on each row."""

import functools
import os

from .files.names import QUOTE_NAMES, match
from .files.numbers import decimal_mark, numbers
from .files.table import read_file
from .quotes import Quotes, as_quotes

# For each field of `Quotes`: its field in the table of names, and its usual header.
_COLUMNS = {
    "spot": ("spot", "spot"),
    "strikes": ("strike", "strike"),
    "maturities": ("expiry", "maturity"),
    "implied_vols": ("implied_vol", "implied_vol"),
    "rates": ("rate", "rate"),
    "dividends": ("dividend", "dividend"),
}


def _fields(headers: list[str]) -> list[str | None]:
    return [found[0] if (found := match(header, QUOTE_NAMES)) else None for header in headers]


def read_quotes(path: str | os.PathLike[str]) -> Quotes:
    """Read and check a CSV file with one volatility a row. For a vendor's file, use `read_chain`.

    The columns are `spot`, `strike`, `maturity` (in years), `implied_vol`, `rate` and, if there
    is one, `dividend`, in any order and any case. Others are ignored. The encoding, the separator
    and the decimal mark are detected, and a bad entry is reported with its line.

    Args:
        path: The file.

    Returns:
        Every row of the file, to pass to `fit_surface`.
    """
    table = read_file(path, lambda cells: len(set(_fields(cells)) - {None}))
    fields, cells = _fields(table.header), {}
    for name, (field, header) in _COLUMNS.items():
        if fields.count(field) == 1:
            cells[name] = table.column(fields.index(field))
        elif field in fields or name != "dividends":
            raise ValueError(
                f"{path} needs one column named {header}, and has {fields.count(field)}. The "
                "header should name spot, strike, maturity, implied_vol, rate; it reads "
                f"{table.separator.join(table.header)[:200]!r}. For other layouts, use read_chain."
            )
    table.check_lengths()
    decimal = decimal_mark((cell for column in cells.values() for cell in column), table.name)

    def locate(name: str, row: int) -> str:
        return f"{_COLUMNS[name][1]} on {table.locate(row)}"

    found = {name: numbers(cells[name], decimal, functools.partial(locate, name)) for name in cells}
    return as_quotes([found.get(name, 0.0) for name in _COLUMNS], locate)
