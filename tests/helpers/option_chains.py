"""One made-up market of options, with a known smile."""

import datetime

import numpy as np
import pandas as pd
from scipy.stats import norm

from jaxlevy import finance

TODAY, SPOT, RATE, YIELD = datetime.date(2024, 3, 1), 1000.0, 0.04, 0.01
EXPIRIES = [datetime.date(2024, 4, 19), datetime.date(2024, 12, 6)]
STRIKES = np.arange(880.0, 1130.0, 40.0)
GIVEN = {"spot": SPOT, "today": TODAY}
WITH_RATES = GIVEN | {"rates": RATE, "dividends": YIELD}


def true_vol(strikes, years):
    forwards = SPOT * np.exp((RATE - YIELD) * years)
    return 0.25 - 0.05 * np.tanh(np.log(strikes / forwards) / (0.4 * np.sqrt(years)))


def market(days=(49, 280)):
    rows = [(count, k, side) for count in days for k in STRIKES for side in ("call", "put")]
    table = pd.DataFrame(rows, columns=["expiry", "strike", "type"])
    years = table.expiry.to_numpy() / 365
    table["expiry"] = [TODAY + datetime.timedelta(count) for count in table.expiry]
    vols, sign = true_vol(table.strike, years), np.where(table.type == "call", 1, -1)
    forward, spread = SPOT * np.exp((RATE - YIELD) * years), vols * np.sqrt(years)
    upper = np.log(forward / table.strike) / spread + spread / 2
    price = forward * norm.cdf(sign * upper) - table.strike * norm.cdf(sign * (upper - spread))
    price = sign * np.exp(-RATE * years) * price
    return table.assign(bid=price - 0.2, ask=price + 0.2, price=price, iv=vols, years=years).round(
        8
    )


FULL = market()
LONG = FULL[["expiry", "strike", "type", "bid", "ask"]]


def read(tmp_path, data, **options):
    if not isinstance(data, str | bytes):
        data = data.to_csv(index=data.index.name is not None)
    (path := tmp_path / "chain.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    return finance.read_chain(path, **options)


def assert_is_the_market(chain, count=14):
    quotes = chain.quotes
    assert quotes.spot == SPOT and len(quotes.strikes) == count
    assert set(np.round(365 * quotes.maturities, 3)) <= {49, 280}
    np.testing.assert_allclose(
        quotes.implied_vols, true_vol(quotes.strikes, quotes.maturities), atol=2e-5
    )
    np.testing.assert_allclose(quotes[4:], [[RATE] * count, [YIELD] * count], atol=2e-5)
