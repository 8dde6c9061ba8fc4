"""The one table of column names."""

import re
from collections.abc import Mapping

Names = Mapping[str, tuple[str, ...]]

# For each field, its headers as `letters` gives them. Of two in one file, the earlier is used.
_HEADERS = {
    "strike": "strike strikes | strikeprice exerciseprice k",
    "spot": "spot | spotprice underlyingprice underlyinglast underlyingclose stockprice s0 "
    "indexprice",
    "expiry": "maturity maturities | expiry expiration expirationdate expirydate expiredate "
    "expdate exdate expires maturitydate exp tenor",
    "years": "| years yearstoexpiry yearstomaturity timetomaturity timetoexpiry ttm tau t",
    "days": "| days dte daystoexpiry daystoexpiration daystomaturity",
    "today": "| quotedate asof asofdate valuationdate datadate today date",
    "side": "| optiontype callput putcall cpflag cp right side type",
    "symbol": "| contractsymbol optionsymbol instrumentname contractname contract symbol",
    "root": "| root rootsymbol",
    "bid": "| bid bidprice bestbid bestbidprice",
    "ask": "| ask askprice offer bestask bestoffer bestaskprice",
    "price": "| mid midprice midpoint mark markprice price optionprice premium settlement "
    "settlementprice settle close last lastprice lastsale ltp",
    "bid_vol": "| bidvol bidiv ivbid",
    "ask_vol": "| askvol askiv ivask",
    # Not "vol", which is as often the volume.
    "implied_vol": "impliedvol impliedvols impliedvolatility | iv midiv markiv implvol "
    "implvolatility volatility",
    "rate": "rate rates | interestrate riskfreerate r",
    "dividend": "dividend dividends dividendyield | divyield q",
    "forward": "| forward forwardprice",
}
NAMES: Names = {field: tuple(text.replace("|", "").split()) for field, text in _HEADERS.items()}
# `read_quotes` knows only those before the bar, and ignores all other columns.
QUOTE_NAMES: Names = {
    field: names for field, text in _HEADERS.items() if (names := tuple(text.split("|")[0].split()))
}
# 1 for a call, and -1 for a put.
SIDES = {"c": 1, "call": 1, "calls": 1, "ce": 1, "p": -1, "put": -1, "puts": -1, "pe": -1}


def letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def unit_of(header: str) -> float | None:
    """The factor that takes a column to fractions or to years, if its header states a unit."""
    units = {"%|percent|pct": 0.01, "day": 1 / 365, "week": 7 / 365, "month": 1 / 12, "year": 1.0}
    stated = "".join(re.findall(r"%|\(.*\)", header.casefold()))
    return next((factor for unit, factor in units.items() if re.search(unit, stated)), None)


def match(header: str, names: Names) -> tuple[str, int] | None:
    """The field that a header names, and the header's place among that field's."""
    name = letters(header)
    return next(((f, known.index(name)) for f, known in names.items() if name in known), None)


def match_with_side(header: str) -> tuple[str, int, int] | None:
    """`match` for a chain, and last the side that the header names too, or else 0."""
    # Units in brackets, and the suffix that pandas gives to a repeated name.
    header = re.sub(r"(?<=\w)\s*\([^)]*\)$|\.\d$", "", header)
    if found := match(header, NAMES):
        return *found, 0
    name = letters(header)
    for word, side in SIDES.items():
        for rest in {name.removeprefix(word), name.removesuffix(word)} - {name}:
            if len(rest) > 1 and (found := match(rest, NAMES)):
                return *found, side
    if len(name) > 2 and name in SIDES:
        return "price", len(NAMES["price"]), SIDES[name]
    return None
