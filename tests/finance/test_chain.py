"""One made-up market, written in many layouts and read back."""

import pickle

import numpy as np
import pandas as pd
import pytest
from option_chains import (
    EXPIRIES,
    FULL,
    GIVEN,
    LONG,
    RATE,
    SPOT,
    STRIKES,
    TODAY,
    WITH_RATES,
    assert_is_the_market,
    read,
)

from jaxlevy import finance

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spelled(form, table=LONG):
    return table.assign(expiry=[expiry.strftime(form) for expiry in table.expiry])


def with_symbols(form):
    rows = FULL.itertuples()
    return FULL[["bid", "ask"]].assign(
        name=[form(r.expiry, r.type[0].upper(), r.strike) for r in rows]
    )


def side_by_side(headers):
    calls, puts = (LONG[LONG.type == side].reset_index() for side in ("call", "put"))
    parts = [calls.expiry, calls.bid, calls.ask, calls.strike, puts.bid, puts.ask]
    return pd.concat(parts, axis=1).set_axis(["Expiration", *headers], axis=1)


def matrix(side, values="price"):
    return FULL[FULL.type == side].pivot(index="strike", columns="expiry", values=values)


def in_coins():
    table = with_symbols(lambda e, side, k: f"BTC-{e:%d%b%y}-{k:.0f}-{side}".upper())
    return table.assign(bid=table.bid / SPOT, ask=table.ask / SPOT, index_price=SPOT)


LAYOUTS = {
    "a row an option": (LONG, GIVEN),
    "shuffled": (LONG.sample(frac=1, random_state=0), GIVEN),
    "letters": (LONG.assign(type=LONG.type.str[0].str.upper()), GIVEN),
    "prices": (FULL[["expiry", "strike", "type", "price"]], GIVEN),
    "years": (FULL[["years", "strike", "type", "bid", "ask"]], {"spot": SPOT}),
    "days": (LONG.assign(DTE=(365 * FULL.years).round()).drop(columns="expiry"), {"spot": SPOT}),
    "its own spot and day": (LONG.assign(underlying_price=SPOT, quote_date=TODAY), {}),
    "volatilities": (FULL[["expiry", "strike", "iv"]][::2], WITH_RATES),
    "percent": (FULL[["expiry", "strike"]].assign(**{"IV (%)": 100 * FULL.iv})[::2], WITH_RATES),
    "calls alone": (LONG[::2].drop(columns="type"), WITH_RATES),
    "OCC": (with_symbols(lambda e, side, k: f"XYZ   {e:%y%m%d}{side}{1000 * k:08.0f}"), GIVEN),
    "coins, calls alone": (in_coins()[::2], WITH_RATES),
    "units in the headers": (
        FULL[["strike", "iv"]]
        .assign(**{"Maturity (months)": 12 * FULL.years, "Rate (%)": 4, "Dividend yield %": 1})[::2]
        .round(5),
        {"spot": SPOT},
    ),
    "cash dividends": (LONG.assign(dividend=10.0), GIVEN),
    "names of contracts": (LONG.assign(symbol=[f"XYZ {n}" for n in range(28)]), GIVEN),
    "coins": (in_coins(), {"today": TODAY}),
    "both sides": (side_by_side(["Bid", "Ask", "Strike", "Bid", "Ask"]), GIVEN),
    "named sides": (side_by_side(["C_BID", "Call Ask", "K", "bid_put", "[P_ASK]"]), GIVEN),
    "call matrix": (matrix("call"), WITH_RATES),
    "put matrix, turned": (matrix("put").T, WITH_RATES),
    "volatility matrix": (matrix("put", "iv"), WITH_RATES | {"matrix": "implied_vol"}),
    "other names": (
        LONG.set_axis(["Verfall", "Basis", "Art", "Geld", "Brief"], axis=1),
        GIVEN
        | {
            "columns": {
                "expiry": "Verfall",
                "strike": "Basis",
                "side": "Art",
                "bid": "Geld",
                "Brief": "ask",
            }
        },
    ),
}
LAYOUTS |= {
    form: (spelled(form), GIVEN)
    for form in (
        "%m/%d/%Y",
        "%d/%m/%y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%a %b %d %Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y-%m-%dT20:00:00Z",
    )
}


@pytest.mark.parametrize(("table", "options"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_layout_as_a_file_and_as_a_frame(tmp_path, table, options):
    for chain in (read(tmp_path, table, **options), finance.read_chain(table, **options)):
        assert_is_the_market(chain)
        assert not chain.dropped


def test_a_title_a_footer_and_continental_numbers(tmp_path):
    body = LONG.assign(strike=[f"{k:,.0f}".replace(",", ".") for k in LONG.strike])
    # The title's day is a Saturday.
    text = "XYZ AG;Last: 1.000,00\nDate: 2 March 2024, 8:09 PM\n\n"
    text += body.to_csv(index=False, sep=";", decimal=",") + ";;;;\nDownloaded at 16:20\n"
    chain = read(tmp_path, text.encode("utf-16"))
    assert_is_the_market(chain)
    assert "as of 2024-03-01" in repr(chain)


def test_spaces_totals_and_columns_that_are_not_needed(tmp_path):
    table = LONG.assign(**{"Last Sale": "#DIV/0!", "Open Interest": 3})
    table = table.assign(**{f"greek {number}": 0.5 for number in range(20)})
    text = table.to_csv(index=False) + "Total,1,,2,3,4,5" + ",1" * 20
    for form in (text, text.replace(",", ", "), text.replace(",", " ,")):
        assert_is_the_market(read(tmp_path, form, **GIVEN))


def test_spreads_and_a_pickle():
    chain = pickle.loads(pickle.dumps(finance.read_chain(LONG, **GIVEN)))
    spot, strikes, years, _, rates, dividends = chain.quotes
    options = {"rates": rates, "dividends": dividends, "call": chain.quotes.log_strikes() > 0}
    bids, asks = (
        finance.black_scholes(spot, strikes, years, v, **options)
        for v in (chain.bid_vols, chain.ask_vols)
    )
    np.testing.assert_allclose(asks - bids, 0.4, atol=1e-3)
    assert finance.read_chain(FULL[["expiry", "strike", "type", "price"]], **GIVEN).bid_vols is None


def test_bad_quotes_are_counted_and_move_no_others(tmp_path):
    table = LONG.copy()
    table.loc[1, "bid"] = 0  # Each of these is out of the money.
    table.loc[3, ["bid", "ask"]] = 9.0, 8.0
    table.loc[15, ["bid", "ask"]] = 2000.0, 2001.0
    table.loc[4, ["bid", "ask"]] += 6  # A stale call in the money, which parity must ignore.
    wider = LONG[10:11].assign(ask=LONG.ask[10] + 1)
    chain = read(tmp_path, pd.concat([table, wider, LONG[:1].assign(expiry=TODAY)]), **GIVEN)
    assert_is_the_market(chain, 11)
    lines = {
        "no bid": [3],
        "crossed": [5],
        "outside its bounds": [17],
        "doubled": [30],
        "expired": [31],
    }
    assert chain.dropped == lines and "1 no bid, 1 crossed" in repr(chain)


def test_a_placeholder_volatility_is_left_out():
    table = FULL[["expiry", "strike", "iv"]][::2].copy()
    table.loc[4, "iv"] = 0.00001
    chain = finance.read_chain(table, **WITH_RATES)
    assert_is_the_market(chain, 13)
    assert chain.dropped == {"outside its bounds": [2]}


def test_strikes_in_the_index_of_a_frame():
    table = matrix("call").set_axis(STRIKES.astype(int))
    assert table.index.name is None
    assert_is_the_market(finance.read_chain(table, **WITH_RATES))


def test_a_blank_rate_and_a_blank_bid():
    table = LONG.assign(rate=[RATE] * 14 + [np.nan] * 14, bid=LONG.bid.where(LONG.index != 1))
    chain = finance.read_chain(table, **GIVEN)
    assert_is_the_market(chain, 13)
    assert chain.dropped == {"no bid": [1]}
    chain = finance.read_chain(table[::2], **GIVEN, dividends=0.01)
    assert chain.dropped == {"no forward": list(range(7, 14))}


def test_two_roots_on_one_date_are_not_mixed():
    other = LONG[2:10].assign(root="XYZ", bid=LONG.bid - 0.9, ask=LONG.ask - 1.1)
    chain = finance.read_chain(pd.concat([other, LONG.assign(root="XYZW")]), **GIVEN)
    assert_is_the_market(chain)
    assert chain.dropped == {"doubled": list(range(8))}


def test_an_order_of_day_and_month_that_no_date_shows(tmp_path):
    table = spelled("%m/%d/%Y", LONG[14:])
    with pytest.raises(ValueError, match=r"expiry on line 2 .*'12/06/2024'.*day_first=True"):
        read(tmp_path, table, **GIVEN)
    assert_is_the_market(read(tmp_path, table, **GIVEN, day_first=False), 7)
    for expiry in ("6 Dec 2024", np.datetime64("2024-12-06"), 280 / 365):
        assert_is_the_market(
            read(tmp_path, table.drop(columns="expiry"), **GIVEN, expiry=expiry), 7
        )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG, {"spot": SPOT}, "today="),
        (LONG, {"today": TODAY}, "spot="),
        (LONG, GIVEN | {"today": "soon"}, "today must be a date, got 'soon'"),
        (LONG, GIVEN | {"today": "2025-01-01"}, "no usable quote: 28 expired"),
        (LONG, GIVEN | {"spot": 100.0}, "too far from a spot of 100"),
        (LONG, GIVEN | {"expiry": 1.0}, "gives each option's expiry"),
        (LONG, GIVEN | {"columns": {"strike": "Basis"}}, "no such column"),
        (LONG, GIVEN | {"columns": {"size": "bid"}}, "'size' is no field"),
        (LONG.drop(columns="expiry"), GIVEN, "expiry="),
        (LONG.drop(columns="strike"), GIVEN, "no column for strike"),
        (LONG.drop(columns="type"), GIVEN, "which are puts"),
        (LONG[::2], GIVEN, "rates="),
        (LONG.assign(type="x"), GIVEN, "type on line 2 .* must be call, put"),
        (LONG.assign(expiry=[7, 30] * 14), GIVEN, "days or years"),
        (LONG.assign(date=EXPIRIES * 14), GIVEN, "quotes of 2 days"),
        (LONG.to_csv(index=False).replace("920.0", "92O", 1), GIVEN, "strike on line 4 .*'92O'"),
        (LONG.to_csv(index=False).replace("put", '"put', 1), GIVEN, "line 3 .* does not end"),
        (matrix("call").iloc[-2:, 1:], WITH_RATES, "matrix='call'"),
        (matrix("call").rename_axis("Moneyness"), WITH_RATES, "must be by strike"),
        (LONG.assign(spot=[1000, 980] * 14), GIVEN, "runs from 980 to 1000"),
        (LONG.assign(root=["XYZ"] * 14 + ["ABC"] * 14), GIVEN, "one underlying"),
        (LONG.assign(strike=1000 * LONG.strike), GIVEN, "in the spot's units"),
        (
            "Expiry: 2024-04-19\nstrike,price\n990,9\nExpiry: 2024-12-06\n990,20",
            GIVEN,
            "another expiry",
        ),
        (b"PK\x03\x04", GIVEN, "Save it as CSV"),
        ("", GIVEN, "no column for strike"),
        ("strike,price\n" + "1,1\n" * 300_000, GIVEN, "limit of 250,000 rows"),
    ],
    ids=range(26),
)
def test_what_is_missing_or_wrong_is_named(tmp_path, data, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, data, **options)


def test_a_real_download(reference_file):
    chain = finance.read_chain(reference_file("chains/cboe_spx_2022-02-04.csv"))
    days = np.unique(np.round(365 * chain.quotes.maturities))
    assert chain.quotes.spot == 4500.5298 and 7500 < len(chain.quotes.strikes) < 7700
    assert len(days) == 40 and {14, 18, 133, 679} <= set(days)
    assert np.all(abs(chain.quotes.rates - 0.01) < 0.02)
