"""What a file states is used, held against the rest, or named in a warning."""

import numpy as np
import pandas as pd
import pytest
from option_chains import (
    FULL,
    GIVEN,
    LONG,
    RATE,
    SPOT,
    STRIKES,
    TODAY,
    WITH_RATES,
    YIELD,
    assert_is_the_market,
    market,
    read,
    true_vol,
)

from jaxlevy import finance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FORWARDS = SPOT * np.exp((RATE - YIELD) * FULL.years)
CALLS, BODY = LONG[::2], LONG.to_csv(index=False)
VOLS = FULL[["years", "strike", "iv"]][::2].assign(spot=SPOT, rate=RATE, dividend=YIELD)
SYMBOLS = [
    f"XYZ{r.expiry:%y%m%d}{r.type[0].upper()}{1000 * r.strike:08.0f}" for r in LONG.itertuples()
]
STAMPS = [f"2024-03-01 15:45:{second:02}" for second in range(28)]


def having(table, columns):
    return table.assign(**columns)


def headed(table, **headers):
    return table.rename(columns=headers)


def scaled(table, **factors):
    return table.assign(**{name: table[name] * factor for name, factor in factors.items()})


def with_units(table, units):
    header, body = table.to_csv(index=False).split("\n", 1)
    return f"{header}\n{units}\n{body}"


def snapshots():
    stale = {"close": 1.2 * FULL.price, "bid_eod": FULL.bid + 1, "ask_eod": FULL.ask + 1}
    table = headed(LONG, bid="bid_1545", ask="ask_1545").assign(**stale, quote_date=TODAY)
    for time, spot in ("eod", SPOT + 2), ("1545", SPOT):
        table[[f"underlying_bid_{time}", f"underlying_ask_{time}"]] = spot - 1, spot + 1
    return table.assign(underlying_symbol="^XYZ", root="XYZW", bid_size_1545=7)


def vol_matrix(corner, labels=STRIKES):
    table = VOLS.pivot(index="years", columns="strike", values="iv").set_axis(labels, axis=1)
    return table.set_axis([49, 280]).rename_axis(corner)


RIGHT = {
    "hours of the day": (having(LONG, {"[QUOTE_TIME_HOURS]": 16.0}), GIVEN),
    "two snapshots": (snapshots(), {}),
    "stamps of one snapshot": (LONG.assign(timestamp=STAMPS), {"spot": SPOT}),
    "times of last trades": (LONG.assign(Time=[f"{9 + n // 4}:{n:02}" for n in range(28)]), GIVEN),
    "one ticker": (
        LONG.assign(Underlying="XYZ", Exchange=["C", "X"] * 14, Style="European"),
        GIVEN,
    ),
    "futures of two months": (LONG.assign(underlying_symbol=["ESM4"] * 14 + ["ESZ4"] * 14), GIVEN),
    "a side under any header": (headed(LONG, type="Art").assign(Type="Index"), GIVEN),
    "an expiry before the day": (
        "Expiry,Date: 2024-04-19\nAs of: 1 Mar 2024\n" + BODY,
        {"spot": SPOT},
    ),
    "a download before the day": (
        "Date: 2024-03-05\nXYZ quotes of March 1, 2024; Spot 1,000.00\n" + BODY,
        {},
    ),
    "labels over values": ("Exported,Trade date,Spot\n2024-03-05,2024-03-01,1000\n\n" + BODY, {}),
    "a market in the title": (
        "Valuation date,2024-03-01\nSpot,1000\nRate: 400 bp,Dividend yield: 1%\n"
        "Ex-dividend date: 2024-03-14\n" + CALLS.to_csv(index=False),
        {},
    ),
    "a footer": (BODY + "Prices as of 2024-03-01 16:00 ET\n", {"spot": SPOT}),
    "percent by parity": (LONG.assign(Rate=4, DivYield=1), GIVEN),
    "other names": (CALLS.assign(riskFreeRate=RATE, dividend_rate=YIELD), GIVEN),
    "units after names": (CALLS.assign(rate_bps=400, div_yield_pct=1), GIVEN),
    "per annum": (having(CALLS, {"Rate (% p.a.)": 4, "Dividend [%/year]": 1}), GIVEN),
    "discounts and futures": (
        having(CALLS, {"Discount Factor": np.exp(-RATE * FULL.years), "Futures Price": FORWARDS}),
        GIVEN,
    ),
    "forwards where no pair is": (
        LONG.assign(rate=RATE, fwd=FORWARDS).drop(range(15, 28, 2)),
        GIVEN,
    ),
    "a future for the underlying": (CALLS.assign(underlying_price=FORWARDS, rate=RATE), GIVEN | {}),
    "a row of units": (with_units(CALLS.assign(rate=4, dividend=1), ",USD,,USD,USD,%,%"), GIVEN),
    "weeks": (headed(LONG.assign(expiry=[7] * 14 + [40] * 14), expiry="Maturity [w]"), GIVEN),
    "cents": (
        headed(scaled(CALLS, bid=100, ask=100), bid="Bid (cents)", ask="Ask (cents)"),
        WITH_RATES,
    ),
    "cents by parity": (scaled(LONG, bid=100, ask=100), GIVEN),
    "cents in the title": (
        "Prices in cents\n" + scaled(CALLS, bid=100, ask=100).to_csv(index=False),
        WITH_RATES,
    ),
    "percent of the spot": (
        headed(scaled(CALLS, bid=0.1, ask=0.1), bid="Bid (% of spot)", ask="Ask (% of spot)"),
        WITH_RATES,
    ),
    "thousandths": (headed(scaled(LONG, strike=1000), strike="strike_price"), GIVEN),
    "spreads of volatilities": (
        headed(
            LONG.assign(bid=100 * FULL.iv - 1, ask=100 * FULL.iv + 1),
            bid="Bid [IV, %]",
            ask="Ask [IV, %]",
        ),
        WITH_RATES,
    ),
    "blanks beside symbols": (
        LONG.astype(object).mask(np.eye(28, 5) * [1, 1, 1, 0, 0] > 0).assign(id=SYMBOLS),
        GIVEN,
    ),
    "days in a corner": (vol_matrix("Maturity (d)"), WITH_RATES),
    "percent across a matrix": (
        vol_matrix("Days", [f"{k / 10:.0f}%" for k in STRIKES]),
        WITH_RATES,
    ),
    "two names in a corner": (vol_matrix(r"Expiry (days) \ Strike (%)", STRIKES / 10), WITH_RATES),
    "forwards beside a matrix": (
        vol_matrix("Days").assign(Forward=FORWARDS.unique()),
        GIVEN | {"rates": RATE},
    ),
    "a column that is set aside": (
        CALLS.assign(rate=RATE, q=YIELD, Borrow=0.02),
        GIVEN | {"columns": {"Borrow": None}},
    ),
}


@pytest.mark.parametrize(("table", "options"), RIGHT.values(), ids=RIGHT)
def test_what_has_one_meaning_is_read_in_silence(tmp_path, table, options):
    assert_is_the_market(read(tmp_path, table, **options))


TABLES = {
    "units": headed(
        scaled(VOLS, years=12, iv=100, rate=1e4), years="Tenor, months", iv="IV%", rate="r [bp]"
    ),
    "a row of units": with_units(scaled(VOLS, years=365, dividend=100), "days,$,-,$,-,%").replace(
        "years", "T"
    ),
    "forwards": VOLS.drop(columns="dividend").assign(forward=FORWARDS),
    "dates": VOLS.drop(columns="years").assign(date=TODAY, expiry=FULL.expiry),
    "percent of the spot": headed(scaled(VOLS, strike=0.1), strike="Strike (%)"),
    "over the forward": headed(VOLS.assign(strike=VOLS.strike / FORWARDS), strike="K/F"),
    "prices too": VOLS.assign(bid=FULL.bid, ask=FULL.ask, volume=3),
    "a fence": f"```csv\n{VOLS.to_csv(index=False)}```\n",
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_both_readers_read_a_table_alike(tmp_path, table):
    if "bid" in table:
        (tmp_path / "chain.csv").write_text(table.to_csv(index=False))
    else:
        assert_is_the_market(read(tmp_path, table))
    quotes = finance.read_quotes(tmp_path / "chain.csv")
    assert_is_the_market(finance.Chain(quotes))
    np.testing.assert_allclose(quotes.strikes, VOLS.strike)


OTHER = scaled(LONG, bid=1.1, ask=1.1)
# With each, whether the quotes are still the market's.
DOUBTED = {
    "a download's date": ("Downloaded: 2024-03-01\n" + BODY, {"spot": SPOT}, "Pass today=", True),
    "another day": (LONG.assign(quote_date="2024-02-28"), GIVEN, "gives 2024-02-28", True),
    "another spot": (LONG.assign(spot=1020), GIVEN, "spot=1000 is used.* 1020", True),
    "another count of days": (LONG.assign(DTE=365 * FULL.years - 9), GIVEN, "DTE .* 40 days", True),
    "another rate": (LONG.assign(rate=0.06), GIVEN, "rate of 0.06.*parity.* 0.04", False),
    "another forward": (LONG.assign(forward=1.01 * FORWARDS), GIVEN, "'forward' gives a", True),
    "another yield": (LONG.assign(q=0.04), GIVEN, "'q' gives a forward", True),
    "other volatilities": (LONG.assign(iv=1.5 * FULL.iv), GIVEN, "'iv' .* 1.5 times", True),
    "another strike": (
        LONG.assign(symbol=[s[:-4] + "5000" for s in SYMBOLS]),
        GIVEN,
        "the symbol has 885",
        True,
    ),
    "a yield of 1": (CALLS.assign(rate=RATE, dividend=1.0), GIVEN, "read as percent", True),
    "a rate to borrow": (
        having(CALLS, {"rate": RATE, "Borrow cost": 0.02}),
        GIVEN,
        "'Borrow cost'",
        False,
    ),
    "a foreign header": (
        CALLS.assign(rate=RATE, Terminkurs=FORWARDS),
        GIVEN,
        "'Terminkurs'",
        False,
    ),
    "a title's entry": (
        "Repo rate: 1%\n" + CALLS.to_csv(index=False),
        GIVEN | {"rates": RATE},
        "Repo",
        False,
    ),
    "an unknown unit": (having(LONG, {"Rate (simple)": RATE}), GIVEN, "'simple'", True),
    "unknown spreads": (
        FULL.drop(columns=["bid", "ask"]).assign(NBBO_bid=FULL.bid),
        GIVEN,
        "NBBO_bid",
        True,
    ),
    "two sizes": (LONG.assign(multiplier=[100, 10] * 14), GIVEN, "'multiplier'", True),
    "two names": (LONG.assign(Basiswert=["XYZ"] * 14 + ["QRS"] * 14), GIVEN, "'QRS'", True),
    "two chains": (
        pd.concat([LONG.assign(batch=1), OTHER.assign(batch=2)]),
        GIVEN,
        "differ in 'batch'",
        True,
    ),
    "two times": (
        LONG.assign(quote_time=["10:00"] * 14 + ["15:45"] * 14),
        GIVEN,
        "10:00:00 to 2024-03-01 15:45",
        True,
    ),
    "a heading": (
        BODY.replace("\n2024-12", "\nQRS options\n2024-12", 1),
        GIVEN,
        "QRS options",
        True,
    ),
    "volatilities as bids": (
        LONG.assign(bid=FULL.iv - 0.01, ask=FULL.iv + 0.01),
        WITH_RATES,
        "as volatilities",
        True,
    ),
    "those of calls alone": (
        CALLS.assign(bid=100 * FULL.iv - 1, ask=100 * FULL.iv + 1),
        WITH_RATES,
        "as volatilities",
        True,
    ),
    "a moneyness": (headed(scaled(VOLS, strike=1e-3), strike="Moneyness"), {}, "'K/F'", True),
    "an expiry for the day": (
        "Date: 2024-04-19\n" + LONG[14:].to_csv(index=False) + BODY.split("\n")[1],
        {"spot": SPOT},
        "Pass today=",
        False,
    ),
    "two companies": (
        FULL[["years", "strike"]].assign(iv=[0.6] * 14 + [0.2] * 14),
        WITH_RATES,
        "far less at 0.767",
        False,
    ),
    "two currencies": (
        headed(LONG, strike="Strike (USD)", bid="Bid (EUR)"),
        GIVEN,
        "'eur', 'usd'",
        True,
    ),
    "a style": (LONG.assign(exercise_style="A"), GIVEN, "look American", True),
    "a style in the title": ("XYZ (American)\n" + BODY, GIVEN, "look American", True),
}


@pytest.mark.parametrize(("table", "options", "message", "is_right"), DOUBTED.values(), ids=DOUBTED)
def test_a_doubt_is_one_warning_and_in_the_summary(tmp_path, table, options, message, is_right):
    with pytest.warns(RuntimeWarning, match=message) as caught:
        chain = read(tmp_path, table, **options)
    assert len(caught) == 1 and caught[0].filename.endswith("option_chains.py")
    assert str(caught[0].message) in repr(chain)
    if is_right:
        assert_is_the_market(chain)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            pd.concat([LONG.assign(Ticker="GOOG"), OTHER.assign(Ticker="GOOGL")]),
            "GOOG and on GOOGL",
        ),
        (
            LONG.assign(symbol=[f"{'XYZ' if n < 14 else 'QRS'} {n}" for n in range(28)]),
            "one underlying",
        ),
        (pd.concat([LONG.assign(Time="10:00"), OTHER.assign(Time="10:05")]), "2 moments"),
        ("Date: 2024-03-01\nDate: 2024-03-04\n" + BODY, "2024-03-01 and 2024-03-04"),
    ],
    ids=range(4),
)
def test_more_than_one_chain_is_refused(tmp_path, table, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, table, **({"spot": SPOT} if isinstance(table, str) else GIVEN))


def test_the_summary_says_what_was_taken_for_what(tmp_path):
    text = repr(read(tmp_path, "Rate: 4%\n" + snapshots().to_csv(index=False)))
    for part in "bid from 'bid_1545'", "rate in % from 'Rate' in the title", "Not used: 'close'":
        assert part in text
    assert "forwards from put-call parity" in text and "2024-03-01" in text


# The quotes are 3 days and 6 hours before the expiry.
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"quote_date": "2024-03-01 10:00", "expiry": "2024-03-04T16:00:00"}, {}),
        ({"quote_date": "1 Mar 2024, 10:00 AM EST", "expiry": "2024-03-05T02:30+05:30"}, {}),
        ({"timestamp": 1709305200000, "expiry": 1709586000}, {}),
        ({"date": 45352 + 10 / 24, "expiry": 45355 + 16 / 24}, {}),
        ({"date": TODAY, "time": "1000", "expiry_time": "4 PM"}, {}),
        ({"date": TODAY, "Quote time (UTC)": "15:00", "settlement": "PM"}, {}),
        ({"date": "2024-03-01 03:30", "am_settlement": 1}, {}),
        ({"date": TODAY, "DTE": 3.25}, {}),
        ({}, {"today": "2024-03-01 15:00Z", "expiry": "16:00 ET"}),
        # Summer time starts in between.
        ({"date": "2024-03-08 09:00 ET", "expiry": "2024-03-11 16:00 ET"}, {}),
    ],
    ids=range(10),
)
def test_hours_count_where_both_ends_have_them(columns, options):
    table = having(market([3.25]), columns)[
        ["expiry", "strike", "type", "price", *columns.keys() - {"expiry"}]
    ]
    quotes = finance.read_chain(table[4:10], spot=SPOT, **options).quotes
    np.testing.assert_allclose(quotes.maturities, 3.25 / 365, rtol=1e-6)
    np.testing.assert_allclose(quotes.implied_vols, true_vol(quotes.strikes, 3.25 / 365), atol=1e-4)


def test_morning_and_evening_of_one_date_are_two_maturities():
    days = [7 - 6.5 / 24, 7]
    table = market(days).assign(expiry="2024-03-08", root=["XYZ"] * 14 + ["XYZW"] * 14)
    table = table[["expiry", "strike", "type", "price", "root"]]
    quotes = finance.read_chain(table.assign(kind=["A.M."] * 14 + ["P.M."] * 14), **GIVEN).quotes
    np.testing.assert_allclose(365 * np.unique(quotes.maturities), days)
    np.testing.assert_allclose(quotes.implied_vols, true_vol(*quotes[1:3]), atol=1e-4)


def test_an_hour_at_one_end_alone_is_named_if_it_matters():
    table = market([3])[["expiry", "strike", "type", "price"]]
    with pytest.warns(RuntimeWarning, match="expiry='16:00'"):
        finance.read_chain(table, spot=SPOT, today="2024-03-01 10:00")
    assert_is_the_market(finance.read_chain(LONG, spot=SPOT, today="2024-03-01 10:00"))


def on_a_tree(rate, dividend, is_american, noise):
    """Spreads of 1% around Cox-Ross-Rubinstein prices, off by up to `noise` of their half."""
    strikes, steps, tables = np.arange(70.0, 131, 4), 150, []
    for years, sign in [(years, sign) for years in (0.15, 0.4, 1.0) for sign in (1, -1)]:
        dt = years / steps
        up = np.exp(0.25 * np.sqrt(dt))
        chance, value = (np.exp((rate - dividend) * dt) - 1 / up) / (up - 1 / up), None
        for step in range(steps, -1, -1):
            payoff = np.maximum(
                sign * (100 * up ** np.arange(-step, step + 1, 2)[:, None] - strikes), 0
            )
            held = (
                payoff
                if value is None
                else np.exp(-rate * dt) * (chance * value[1:] + (1 - chance) * value[:-1])
            )
            value = np.maximum(held, payoff * is_american)
        tables.append(
            pd.DataFrame(
                {"years": years, "strike": strikes, "type": "CP"[sign < 0], "mid": value[0]}
            )
        )
    table = pd.concat(tables, ignore_index=True)
    middle = table.pop("mid") * (
        1 + 0.005 * noise * np.random.default_rng(0).uniform(-1, 1, len(table))
    )
    return table.assign(bid=0.995 * middle, ask=1.005 * middle)


@pytest.mark.parametrize(
    ("rate", "dividend", "noise", "sides"),
    [(0.05, 0.01, 0.7, "CP"), (0.01, 0.05, 0.7, "CP"), (0.04, 0.04, 0, "CP"), (0.05, 0, 0, "P")],
)
def test_american_prices_are_told_from_european(rate, dividend, noise, sides):
    options = {"spot": 100.0} | ({"rates": rate} if sides == "P" else {})
    european, american = (on_a_tree(rate, dividend, flag, noise) for flag in (False, True))
    finance.read_chain(european[european.type.isin(list(sides))], **options)
    with pytest.warns(RuntimeWarning, match="look American"):
        finance.read_chain(american[american.type.isin(list(sides))], **options)


@pytest.mark.slow
def test_no_expiry_of_a_real_european_chain_gets_a_warning(reference_file):
    table = pd.read_csv(reference_file("chains/cboe_spx_2022-02-04.csv"), skiprows=3)
    for _, rows in table.groupby("Expiration Date"):
        finance.read_chain(rows[:300], spot=4500.53, today="2022-02-04")
