"""What a header says: a field, and with it a side, a unit, a time zone or a time of day."""

import functools
import re
from typing import NamedTuple

from .dates import SIDES, YEARS, ZONES

# For each field, its headers as `letters` gives them. Of two in one file, the earlier is used.
_HEADERS = {
    "strike": "strike strikes strikeprice exerciseprice strikepr strkpric k",
    "moneyness": "ks strikespot relativestrike moneyness",
    "forward_moneyness": "kf strikeforward",
    "spot": "spot spotprice underlyingprice underlyinglast underlyingclose stockprice s0 "
    "indexprice activeunderlyingprice underlyinglastprice underlyingmid underlyingvalue "
    "underlyingspot undprice undrlygpric indexlevel spotlevel spotrate stkpx underlying s",
    "spot_bid": "underlyingbid underlyingbidprice stockbid",
    "spot_ask": "underlyingask underlyingaskprice stockask",
    "expiry": "maturity maturities expireunix expiryunix expirationtimestamp expirytimestamp "
    "expirationdatetime expirydatetime expiry expiration expirationdate expirydate expiredate "
    "expdate exdate expires maturitydate exp expirdate expirydt xprydt expiries tenor term",
    "expiry_time": "expirytime expirationtime expiretime exptime maturitytime settlementtime",
    "am_pm": "amsettlement amsettled amsetflag",
    "years": "years yearstoexpiry yearstomaturity yearstoexpiration timetomaturity timetoexpiry "
    "timetoexpiration yearfraction ttm tte yte tau t",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity daystoexp dtm",
    "today": "quoteunixtime quotedatetime quotetimestamp quotereadtime quotedate asof asofdate "
    "valuationdate datadate today date tradedate pricingdate snapshotdate businessdate traddt "
    "datetime timestamp",
    "time": "quotetime snapshottime asoftime valuationtime snapshot timeofday time",
    "zone": "timezone tz",
    "side": "optiontype callput putcall cpflag cp right side type",
    "style": "exercisestyle exercisetype optionstyle style exercise",
    "symbol": "contractsymbol optionsymbol instrumentname contractname contract symbol",
    "root": "root rootsymbol optionroot",
    "ticker": "underlyingsymbol underlyingticker underlyingname underlyingasset ticker tickers "
    "stocksymbol actsymbol tckrsymb underlier stock asset secid",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid closebid",
    "ask": "ask askprice offer bestask bestoffer bestaskprice offerprice askpx pxask closeask",
    "price": "mid midprice midpoint mark markprice price optionprice premium settlement "
    "settlementprice settle close last lastprice lastsale ltp settleprice settlepr closeprice "
    "pxlast prices premiums",
    "bid_vol": "bidvol bidiv ivbid volbid bidvolatility bidimpliedvol bidimpliedvolatility "
    "impliedvolbid impliedvolatilitybid",
    "ask_vol": "askvol askiv ivask volask askvolatility askimpliedvol askimpliedvolatility "
    "impliedvolask impliedvolatilityask offervol",
    # Not "vol", which is as often the volume.
    "implied_vol": "impliedvol impliedvols impliedvolatility iv midiv markiv implvol "
    "implvolatility volatility ivmid midvol ivol pricevol impliedvolatilities volatilities "
    "sigma",
    "rate": "rate rates interestrate riskfreerate r zerorate riskfree rf rfr discountrate "
    "domesticrate interest interestrates",
    "discount": "discountfactor df",
    "dividend": "dividend dividends dividendyield divyield q dividendrate divrate div divyld "
    "dvdyld foreignrate",
    "forward": "forward forwardprice forwards fwd fwdprice impliedforward futuresprice futureprice "
    "futures future futprice underlyingforward underlyingfuture f "
    "forwardpx atmforward fut futuresettle futuressettle futuressettlement",
}
CURRENCIES = "usd eur gbp jpy chf cad aud inr hkd cny"
# The words for each unit.
_UNITS = {
    "%": "% percent pct percentage",
    "% of the forward": "pctfwd",
    "bp": "bp bps basispoints",
    "fraction": "fraction decimal",
    "cash": f"$ € £ ¥ ₹ {CURRENCIES} usdt usdc dollars points pts cash",
    "cents": "cents pence gbx",
    "coins": "btc eth",
    "years": "years yrs yr y",
    "months": "months mths mos mo m",
    "weeks": "weeks wks wk w",
    "days": "days d",
    "trading days": "tradingdays bd bdays",
    "hours": "hours hrs hr h",
    "minutes": "minutes mins",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
# Words that add nothing.
_FILLERS = "in are quoted option closing annual annualized annualised continuous continuously "
_FILLERS += "compounded cc cont calendar cal"
# Phrases, as one of the words above.
_PHRASES = {
    r"\bp\.? ?a\b|(\bper |/ ?)(year|yr|annum|share)\b|\bact/365f?\b": "",
    r"(%|percent|pct) ?(of )?(the )?(spot|underlying)": "%",
    r"(%|percent|pct) ?(of )?(the )?(forward|fwd)": "pctfwd",
    r"\b(trading|business|working) days\b": "tradingdays",
    r"\bbasis points\b": "bp",
    r"\bindex (points|pts)\b": "points",
    "σ": " iv ",
    r"\bper cent\b|(?<=vol) (points|pts)\b": " %",
    r"(?<=[(\[])(year|month|week|day|hour)(?=[)\]])": r"\1s",
    r"^(months|weeks|hours|tradingdays)( to (exp|mat)\w*)?$": r"t \1",
    r"(?<=\d\d):(?=\d\d)": "",
}
_BRACKETS = re.compile(r"[(\[{](.*?)[)\]}]")


class Name(NamedTuple):
    field: str
    # A lower rank is preferred.
    rank: int = 0
    # 1 for a call, and -1 for a put.
    side: int = 0
    # A key of `_UNITS`, or else whatever stands in brackets.
    unit: str = ""
    zone: str = ""
    # Which of a day's snapshots it is, as in bid_1545 and bid_eod.
    snapshot: str = ""


def letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


FIELDS = tuple(_HEADERS)
_KNOWN = {letters(field): Name(field, 99) for field in FIELDS} | {
    header: Name(field, rank)
    for field, headers in _HEADERS.items()
    for rank, header in enumerate(headers.split())
}


def words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+|[%$€£¥₹]", _plain(text))


def _plain(text: str) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text).casefold()
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, word, text)
    return text


def _qualified(name: Name, others: list[str]) -> Name | None:
    """`name` with what the header's other words add, or `None` if one is not known."""
    for word in others:
        if word in SIDES:
            name = name._replace(side=SIDES[word])
        elif word in _UNIT_OF:
            name = name._replace(unit=name.unit or _UNIT_OF[word])
        elif word in ZONES:
            name = name._replace(zone=word)
        elif re.fullmatch(r"[01]\d[0-5]\d|eod", word):
            name = name._replace(snapshot=word)
        elif word not in _FILLERS.split():
            return None
    return name


def _longest_name(parts: list[str]) -> Name | None:
    for length in range(len(parts), 0, -1):
        for start in range(len(parts) - length + 1):
            name = _KNOWN.get("".join(parts[start : start + length]))
            if name and (name := _qualified(name, parts[:start] + parts[start + length :])):
                return name
    # A side may be joined to the name, as in callbid, or stand alone over its prices.
    joined = "".join(parts)
    for word, side in SIDES.items():
        for rest in joined.removeprefix(word), joined.removesuffix(word):
            if len(rest) > 2 - (rest == "iv") and rest in _KNOWN:
                return _KNOWN[rest]._replace(side=side)
    name = _qualified(Name("price", 100), parts)
    return name if name and name.side and len(parts[0]) > 2 else None


@functools.lru_cache(4096)
def name_of(header: str) -> Name | None:
    # pandas gives a repeated name a suffix, and some vendors put each name in brackets.
    text = _plain(re.sub(r"(?<=\D)\.\d$", "", header)[:100])
    name = _longest_name(words(text))
    if name is None and (name := _longest_name(words(_BRACKETS.sub(" ", text)))):
        name = name._replace(unit=" ".join([name.unit, *_BRACKETS.findall(text)]).strip())
    if name and name.field in ("strike", "moneyness") and name.unit.startswith("%"):
        field = "forward_moneyness" if "forward" in name.unit else "moneyness"
        return name._replace(field=field, unit=name.unit.removesuffix(" of the forward"))
    if name and name[:2] == _KNOWN["time"][:2] and name.unit in YEARS:
        return name._replace(field="years")
    return name
