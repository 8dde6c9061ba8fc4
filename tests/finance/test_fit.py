"""Fits of whole surfaces, priced again on fresh random numbers."""

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from compiling import compilations

import jaxlevy as jl
from jaxlevy import finance
from jaxlevy.finance.fit.objective import Objective
from jaxlevy.finance.fit.start import first_guess
from jaxlevy.finance.fit.surface import _as_chain
from jaxlevy.finance.fit.weights import find_wild


def ssvi(log_strikes, maturities, vol=0.2, skew=-0.7):
    """Gatheral and Jacquier's arbitrage-free surface, which no Lévy model generates."""
    variance = vol**2 * maturities
    x = log_strikes / np.sqrt(variance * (1 + variance))
    return vol * np.sqrt((1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2)) / 2)


def errors_in_points(fit, strikes, maturities, vols, paths=400_000):
    fitted = fit.model.implied_vol(strikes, maturities, paths=paths, key=jax.random.key(99))
    return 100 * (np.asarray(fitted) - vols)


@pytest.mark.optimised
def test_a_ragged_unsorted_surface_from_a_week_to_five_years(tmp_path):
    rng = np.random.default_rng(0)
    counts = {1 / 52: 5, 0.5: 9, 5.0: 7}
    maturities = np.repeat(list(counts), list(counts.values()))
    deviations = np.concatenate([np.linspace(-2, 1.2, count) for count in counts.values()])
    log_strikes, rates = 0.2 * deviations * np.sqrt(maturities), 0.02 + 0.005 * maturities
    strikes = 1.1 * np.exp(log_strikes + (rates - 0.01) * maturities)
    vols = ssvi(log_strikes, maturities)
    table = pd.DataFrame(dict(k=strikes, t=maturities, v=vols, r=rates))
    table = table.iloc[rng.permutation(len(table))]
    options = dict(rates=table.r, dividends=0.01, key=jax.random.PRNGKey(0), paths=2**17)
    fit = finance.fit_surface(1.1, table.k, list(table.t), table.v.to_numpy(), **options)

    assert np.sqrt(np.mean(errors_in_points(fit, strikes, maturities, vols) ** 2)) < 0.3
    assert fit.losses[-1] < fit.losses[0] / 50
    assert abs(fit.model.driver.measure.p_up - 0.3) > 0.01, "the driver stayed at its start"
    np.testing.assert_allclose(fit.model.forward(5.0), 1.1 * np.exp(0.035 * 5), rtol=1e-6)
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fit))
    script = f"""
import jax, pickle
model = pickle.load(open({str(tmp_path / "fit.pickle")!r}, "rb")).model
print(model.implied_vol(1.1, 0.5, paths=1000, key=jax.random.key(1)))
"""
    elsewhere = float(subprocess.check_output([sys.executable, "-c", script]))
    here = fit.model.implied_vol(1.1, 0.5, paths=1000, key=jax.random.key(1))
    np.testing.assert_allclose(elsewhere, here, rtol=1e-5)
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", fit.model)
    blank = jax.tree.map(lambda leaf: 0 * leaf, fit.model)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", blank), fit.model)


@pytest.mark.optimised
def test_one_maturity_and_a_driver_with_no_jumps(float64):
    log_strikes = np.linspace(-0.4, 0.4, 9)
    strikes, vols = 30_000 * np.exp(log_strikes), ssvi(log_strikes, 0.25, vol=0.6, skew=0.3)
    options = dict(rates=0, key=jax.random.key(0), driver=jl.LevyProcess(volatility=2))
    fit = finance.fit_surface(30_000, strikes, 0.25, vols, **options)
    assert fit.model.sigma.values.dtype == np.float64
    assert np.abs(errors_in_points(fit, strikes, 0.25, vols) / vols).max() < 2


@pytest.mark.optimised
def test_dax(reference_file, tmp_path, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fit_surface.py"))
    picture = tmp_path / "smiles.png"
    example["main"]([str(reference_file("dax_2002-07-05.csv")), "--picture", str(picture)])
    printed = capsys.readouterr().out
    assert "Fitted 104 quotes" in printed and "too far" not in printed and "wild" not in printed
    assert float(printed.split("SSE = ")[1].split(".\n")[0]) <= 7.5
    assert picture.stat().st_size > 10_000


@pytest.mark.optimised
def test_dax_strikes_that_the_fit_did_not_see(reference_file):
    spot, *columns, _ = finance.read_quotes(reference_file("dax_2002-07-05.csv"))
    unseen = np.isin(columns[0], [4000, 4200, 4400])
    *quotes, rates = (column[~unseen] for column in columns)
    fit = finance.fit_surface(spot, *quotes, rates=rates, key=jax.random.key(0))
    errors = errors_in_points(fit, *columns[:3], paths=1_000_000)
    assert np.sqrt(np.mean(errors[unseen] ** 2)) <= 0.5


def ssvi_quotes(days, count, reach=2.5):
    maturities = np.repeat(np.array(days) / 365, count)
    log_strikes = 0.2 * np.tile(np.linspace(-reach, 1.5, count), len(days)) * np.sqrt(maturities)
    zero = np.zeros(len(maturities))
    return finance.Quotes(
        100.0, 100 * np.exp(log_strikes), maturities, ssvi(log_strikes, maturities), zero, zero
    )


@pytest.mark.parametrize("index", [0, 1, 4, 8])
@pytest.mark.parametrize("factor", [1e-4, 0.6, 1.8])
def test_a_wild_quote_is_found_alone(index, factor):
    quotes = ssvi_quotes([30, 365], 9)
    counted = np.ones(18, bool)
    quotes.implied_vols[:] *= 1 + 0.005 * np.random.default_rng(0).normal(size=18)
    assert not find_wild(quotes, None, counted).any()
    quotes.implied_vols[index] *= factor
    assert np.flatnonzero(find_wild(quotes, None, counted)).tolist() == [index]


@pytest.mark.slow
def test_the_triangular_jacobian_is_that_of_the_residuals(float64, monkeypatch):
    monkeypatch.setattr("jaxlevy.finance.fit.start._MOST_PERIODS", 2)
    quotes, rng = ssvi_quotes([30, 60, 90, 200], 5), np.random.default_rng(0)
    model = first_guess(quotes, np.ones(20, bool), None, 3)
    objective = Objective(model, quotes, np.ones(20), 2**16, jax.random.key(0))
    point = objective.start + 0.1 * rng.normal(size=len(objective.start))
    sample = objective.sample(point, 2**16, 2**14)
    slopes, knots = objective.jacobian(sample, point), model.sigma.values.size
    # The driver's columns are differences over a step of 0.01.
    for part, tolerance in ((slice(0, knots), 1e-3), (slice(knots, None), 0.05)):
        move = np.zeros_like(point)
        move[part] = 1e-6 * rng.normal(size=len(move[part]))
        ahead, behind = (objective.residuals(sample, point + side * move) for side in (1, -1))
        change = (ahead - behind) / 2
        np.testing.assert_allclose(slopes @ move, change, atol=tolerance * abs(change).max())
    with compilations() as seen:
        objective.jacobian(objective.sample(point + 0.01, 2**16, 2**14), point + 0.01)
    assert not seen, "a new point compiled something"


@pytest.mark.optimised
def test_spreads_a_wild_quote_weights_and_a_maturity_in_between():
    quotes, unseen = ssvi_quotes([60, 240], 15), ssvi_quotes([130], 15)
    truth, options = quotes.implied_vols.copy(), {"key": jax.random.key(0), "paths": 2**18}
    # Every second quote is wide, and its middle is a point too high.
    wide = np.arange(30) % 2 == 1
    vols, half = truth + 0.01 * wide, np.where(wide, 0.02, 0.002)
    vols[8] = 0.00001
    chain = finance.Chain(
        quotes._replace(implied_vols=vols), np.maximum(vols - half, 0), vols + half
    )
    with pytest.warns(RuntimeWarning, match=r"implied_vols\[8\] = 1e-05 at strike 98.27"):
        fit = finance.fit_surface(chain, **options)
    assert fit.wild == (8,) and fit.inside == 29 / 30 and "96.7% of the quotes inside" in repr(fit)
    np.testing.assert_allclose(fit.implied_vols, truth, atol=0.002)
    assert np.isclose(fit.rmse, 0.01 * np.sqrt(15 / 29), rtol=0.15)
    assert np.abs(errors_in_points(fit, *unseen[1:4])).max() < 0.5

    weighted = finance.fit_surface(chain.quotes, weights=7.0 * (~wide & (vols > 0.1)), **options)
    np.testing.assert_allclose(weighted.implied_vols[:-1], truth[:-1], atol=0.003)
    assert weighted.inside is None and weighted.rmse < 0.002


@pytest.mark.optimised
def test_a_real_maturity_that_the_fit_did_not_see(reference_file):
    chain = finance.read_chain(reference_file("chains/cboe_spx_2022-02-04.csv"))
    (spot, *columns), days = chain.quotes, np.round(365 * chain.quotes.maturities)
    seen = np.isin(days, [14, 42, 69, 224, 315, 679])
    quotes = finance.Quotes(spot, *(column[seen] for column in columns))
    some = finance.Chain(quotes, chain.bid_vols[seen], chain.ask_vols[seen])
    fit = finance.fit_surface(some, key=jax.random.key(0), paths=2**19)
    errors = errors_in_points(fit, *(column[days == 133] for column in columns[:3]))
    # Linear interpolation of total variance has an RMSE of about 1.
    assert fit.inside > 0.85 and np.sqrt(np.mean(errors**2)) < 1


def test_a_fit_reads_curves_at_the_maturities_of_its_quotes():
    curves = finance.Curve([0.5, 2.0], [0.02, 0.03]), finance.Curve([1.0], [0.01])
    quotes = _as_chain((100, [90, 100, 110], [3, 1, 0.25], [0.2] * 3, *curves)).quotes
    np.testing.assert_allclose(quotes.rates, [0.03, 0.08 / 3, 0.02], rtol=1e-6)
    np.testing.assert_allclose(quotes.dividends, 0.01, rtol=1e-6)
