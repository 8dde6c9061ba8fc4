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

import jaxlevy as jl
from jaxlevy import finance


def ssvi(log_strikes, maturities, vol=0.2, skew=-0.7):
    """Gatheral and Jacquier's arbitrage-free surface, which no Lévy model generates."""
    variance = vol**2 * maturities
    x = log_strikes / np.sqrt(variance * (1 + variance))
    return vol * np.sqrt((1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2)) / 2)


def errors_in_points(fit, strikes, maturities, vols, paths=400_000):
    fitted = fit.model.implied_vol(strikes, maturities, paths=paths, key=jax.random.key(99))
    return 100 * (np.asarray(fitted) - vols)


@pytest.mark.slow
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


@pytest.mark.slow
def test_one_maturity_and_a_driver_with_no_jumps(float64):
    log_strikes = np.linspace(-0.4, 0.4, 9)
    strikes, vols = 30_000 * np.exp(log_strikes), ssvi(log_strikes, 0.25, vol=0.6, skew=0.3)
    options = dict(rates=0, key=jax.random.key(0), driver=jl.LevyProcess(volatility=2))
    fit = finance.fit_surface(30_000, strikes, 0.25, vols, **options)
    assert fit.model.sigma.values.dtype == np.float64
    assert np.abs(errors_in_points(fit, strikes, 0.25, vols) / vols).max() < 2


@pytest.mark.slow
def test_dax(reference_file, tmp_path, capsys):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "fit_surface.py"))
    picture = tmp_path / "smiles.png"
    example["main"]([str(reference_file("dax_2002-07-05.csv")), "--picture", str(picture)])
    printed = capsys.readouterr().out
    assert "Fitted 104 quotes" in printed and "Left out" not in printed
    assert float(printed.split("SSE = ")[1].split(",")[0]) <= 10
    assert picture.stat().st_size > 10_000


@pytest.mark.slow
def test_dax_strikes_that_the_fit_did_not_see(reference_file):
    spot, *columns, _ = finance.read_quotes(reference_file("dax_2002-07-05.csv"))
    unseen = np.isin(columns[0], [4000, 4200, 4400])
    *quotes, rates = (column[~unseen] for column in columns)
    fit = finance.fit_surface(spot, *quotes, rates=rates, key=jax.random.key(0))
    errors = errors_in_points(fit, *columns[:3], paths=1_000_000)
    assert np.sqrt(np.mean(errors[unseen] ** 2)) <= 0.5
