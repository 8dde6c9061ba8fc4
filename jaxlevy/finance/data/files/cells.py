"""The cells of a file's options, by field, and a record of which were read."""

import contextlib
import functools
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import dates
from .layouts import MARKET, QUOTED, Column, Columns, Kinds, header_score, to_blocks
from .names import name_of
from .numbers import decimal_mark, is_missing, is_number, number
from .report import Report, listed
from .table import read_file, read_frame
from .title import read_title

_NUMERIC = (*QUOTED, *MARKET, "value", "strike", "moneyness", "forward_moneyness", "years")


class Cells:
    """Each field has one cell an option. What a title states counts as a column."""

    def __init__(self, source: Any, columns: Columns, kinds: Kinds, most_rows: int | None):
        if isinstance(source, str | os.PathLike):
            table = read_file(source, functools.partial(header_score, columns=columns), most_rows)
        elif hasattr(source, "reset_index") and hasattr(source, "columns"):
            table = read_frame(source, most_rows)
        else:
            kind = type(source).__name__
            raise TypeError(f"path_or_frame must be a path or a pandas DataFrame, got {kind}.")
        self.report, self._read = Report(), {}
        self.table, self.blocks, self._aside = to_blocks(table, columns, kinds, self.report)
        self.name, self.title = table.name, read_title(self.table)
        self.rows = np.concatenate([block.rows for block in self.blocks]).astype(int)
        self.block = np.repeat(np.arange(len(self.blocks)), [len(b.rows) for b in self.blocks])
        if not len(self.rows):
            raise ValueError(f"{self.name} has a header and no quotes.")
        numeric = {cell for field in _NUMERIC for cell in self.peek(field)}
        self.decimal = decimal_mark(
            [*numeric, *filter(is_number, set(self.peek("expiry")))], self.name
        )
        # `None` for a field also sets aside what the title says of it.
        refused = {name.field for key in columns if (name := name_of(str(key)))} - {"spot"}
        for field, (label, name, text) in self.title.entries.items():
            if field not in self and field not in refused:
                # A title may have a decimal point above a table with commas.
                if self.decimal == "," and re.search(r"\.(\d\d?|\d{4,})\W*$|^0\.", text):
                    text = text.translate(str.maketrans(".,", ",."))
                for block in self.blocks:
                    block.columns[field] = Column(label, name, None, [text] * len(block.rows))

    def __contains__(self, field: str) -> bool:
        return any(field in block.columns for block in self.blocks)

    def column(self, field: str) -> Column:
        return next(block.columns[field] for block in self.blocks if field in block.columns)

    def describe(self, field: str) -> str:
        column = self.column(field)
        return f"{column.header!r}" + " in the title" * (column.place is None)

    def peek(self, field: str) -> list[str]:
        """A field's cells, which are blank if the file does not have it."""
        parts = (
            block.columns[field].cells if field in block.columns else [""] * len(block.rows)
            for block in self.blocks
        )
        return [cell for part in parts for cell in part]

    def text(self, field: str) -> list[str]:
        """`peek`, for cells that go into the result."""
        if field in self:
            self._read[field] = None
        return self.peek(field)

    def locate(self, field: str, entry: int) -> str:
        column = self.blocks[self.block[entry]].columns.get(field)
        if column and column.place is None:
            return f"{column.header} in the title of {self.name}"
        return f"{column.header if column else field} on {self.table.locate(self.rows[entry])}"

    def refuse(self, field: str, bad: Any, rule: str) -> None:
        if np.any(bad):
            entry = int(np.argmax(bad))
            raise ValueError(
                f"{self.locate(field, entry)} must be {rule}, got {self.peek(field)[entry]!r}. "
                "Correct or drop that line."
            )

    def unit(self, field: str) -> str:
        """That which the header states, or else the title or every cell."""
        topic = {"bid": "price", "ask": "price", "bid_vol": "implied_vol", "ask_vol": "implied_vol"}
        stated = self.column(field).name.unit or self.title.units.get(topic.get(field, field), "")
        filled = {cell for cell in set(self.peek(field)) if not is_missing(cell)}
        return "%" if filled and all(cell.endswith("%") for cell in filled) else stated

    def _parsed(self, field: str, units: Mapping[str, float]) -> dict[str, float]:
        """The value of each cell that has one, times the factor in `units` for its unit."""
        values, factor = {}, units.get(self.unit(field), 1)
        for cell in set(self.peek(field)):
            with contextlib.suppress(ValueError):
                # A cell's own percent sign has been applied.
                values[cell] = number(cell, self.decimal) * (1 if cell.endswith("%") else factor)
        return values

    def numbers(self, field: str, units: Mapping[str, float], blanks: bool = True) -> np.ndarray:
        """A field's values, in which a blank is NaN if there may be `blanks`."""
        text, values, unit = self.text(field), self._parsed(field, units), self.unit(field)
        if unit and unit not in units:
            self.report.doubt(
                f"The unit of {self.describe(field)} in {self.name}, {unit!r}, is not one that is "
                "known for it, and was not applied. Convert that column, and take the unit out."
            )
        values |= {cell: np.nan for cell in set(text) if blanks and is_missing(cell)}
        self.refuse(field, [cell not in values for cell in text], "a number")
        return np.array([values[cell] for cell in text])

    def numbers_to_check(self, field: str, units: Mapping[str, float]) -> np.ndarray:
        """The values of a column that the result does without: NaN where a cell is no number."""
        values = self._parsed(field, units)
        return np.array([values.get(cell, np.nan) for cell in self.peek(field)])

    @functools.cached_property
    def symbols(self) -> list[dates.Symbol | None]:
        text = self.text("symbol")
        return list(map(dates.symbol, text)) if "symbol" in self else [None] * len(text)

    def _places(self, field: str) -> dict[int | None, str]:
        columns = (block.columns[field] for block in self.blocks if field in block.columns)
        return {column.place: column.header for column in columns}

    def unread(self) -> dict[int, str]:
        """The headers of the columns that have entries, and were neither read nor set aside."""
        read = {place for field in self._read for place in self._places(field)} | self._aside
        return {
            place: header
            for place, header in enumerate(self.table.header)
            if place not in read and not all(is_missing(row[place]) for row in self.table.rows)
        }

    def summary(self) -> list[str]:
        """What was taken for what."""
        parts = []
        for field in self._read:
            places, unit = self._places(field), self.unit(field)
            headers = listed(list(dict.fromkeys(places.values())))
            title, unit = " in the title" * (None in places), f" in {unit}" * bool(unit)
            parts.append(f"{field.replace('value', 'quotes')}{unit} from {headers}{title}")
        unread = listed(list(dict.fromkeys(self.unread().values())), 40)
        return [f"Read: {'; '.join(parts)}.", *[f"Not used: {unread}."] * bool(unread)]
