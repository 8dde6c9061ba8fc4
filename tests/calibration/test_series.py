"""Series with dates and gaps, and their residuals."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxlevy as jl

DAY = datetime.timedelta(days=1)
# Summer time starts in the weekend.
DATES = pd.to_datetime(["2024-03-07", "2024-03-08", "2024-03-11", "2024-03-12", "2024-03-14"])
TS, XS = np.array([0.0, 1, 4, 5, 7]), np.array([0.0, 0.3, -0.4, 0.1, 0.6])
BROWNIAN = jl.SDE(jl.Constant(-2.0), jl.LevyProcess(volatility=0.2), lambda t, x: 0.01 * t)


def scores(ts, xs):
    return (np.diff(xs) - 0.01 * ts[:-1] * np.diff(ts)) / (0.4 * np.sqrt(np.diff(ts)))


def likelihood(ts, xs):
    return np.sum(scipy.stats.norm.logpdf(scores(ts, xs)) - np.log(0.4 * np.sqrt(np.diff(ts))))


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        pd.Series(DATES),
        list(DATES.date),
        list(DATES.strftime("%Y-%m-%d")),
        DATES.tz_localize("America/New_York"),
        DATES - DATES[0],
        list(DATES.strftime("%Y%m%d")),
    ],
    ids=range(7),
)
def test_dates_of_any_type(dates):
    assert_allclose(jl.log_likelihood(BROWNIAN, dates, XS, unit=DAY), likelihood(TS, XS), rtol=1e-5)
    for unit in (7 * DAY, np.timedelta64(1, "W"), pd.Timedelta("7D")):
        found = jl.log_likelihood(BROWNIAN, dates, XS, unit=unit)
        assert_allclose(found, likelihood(TS / 7, XS), rtol=1e-5)


def test_hours_in_a_time_zone():
    hours = pd.date_range("2024-01-08 12:00", periods=5, freq="6h", tz="America/New_York")
    found = jl.log_likelihood(BROWNIAN, hours, XS, unit=DAY)
    assert_allclose(found, likelihood(np.arange(5) / 4, XS), rtol=1e-5)


def test_missing_days_are_skipped_only_when_asked():
    xs, kept = np.where(TS == 4, np.nan, XS), TS != 4
    with pytest.raises(ValueError, match=r"xs\[2\] is nan.*skip_missing=True"):
        jl.log_likelihood(BROWNIAN, DATES, xs, unit=DAY)
    options = {"unit": DAY, "skip_missing": True}
    assert_allclose(
        jl.log_likelihood(BROWNIAN, DATES, xs, **options), likelihood(TS[kept], XS[kept]), rtol=1e-5
    )
    assert_allclose(
        jl.residuals(BROWNIAN, DATES, xs, **options), scores(TS[kept], XS[kept]), rtol=1e-5
    )
    # An error names the user's own row.
    with pytest.raises(ValueError, match=r"sigma is 0 at xs\[3\]"):
        jl.log_likelihood(jl.SDE(lambda t, x: t - 5, BROWNIAN.driver), DATES, xs, **options)

    sigma = np.sqrt(np.mean(np.diff(XS[kept]) ** 2 / np.diff(TS[kept])))
    best = jl.SDE(jl.Constant(sigma), jl.LevyProcess(volatility=1.0))
    errors = jl.standard_errors(best, DATES, xs, lambda sde: sde.sigma, **options)
    assert_allclose(errors.sigma.value, sigma / np.sqrt(2 * 3), rtol=1e-4)


# Complete, padded, with gaps inside, and with a late start.
PRESENT = np.array([[1, 1, 1, 1, 1], [1, 1, 1, 0, 0], [1, 0, 0, 1, 1], [0, 1, 0, 1, 0]], bool)


@pytest.mark.slow
def test_traced_series_with_gaps(dtype):
    def total(xs, ts, sde=BROWNIAN):
        return jl.log_likelihood(sde, ts, xs, skip_missing=True)

    series, times = np.where(PRESENT, XS, np.nan), np.where(PRESENT, TS, np.nan)
    values, slopes = jax.vmap(jax.value_and_grad(total))(series, times)
    found = jax.vmap(lambda xs: jl.residuals(BROWNIAN, TS, xs, skip_missing=True))(series)
    for kept, value, slope, row in zip(PRESENT, values, slopes, found, strict=True):
        ts, xs, steps = TS[kept], XS[kept], kept.sum() - 1
        assert_allclose(value, likelihood(ts, xs), rtol=1e-5)
        pulls = scores(ts, xs) / (0.4 * np.sqrt(np.diff(ts)))
        assert_allclose(slope[kept], np.diff(np.pad(pulls, 1)), rtol=1e-4)
        assert not slope[~kept].any()
        assert_allclose(row[:steps], scores(ts, xs), rtol=1e-4)
        assert np.isnan(row[steps:]).all()


@pytest.mark.slow
def test_standard_errors_of_padded_series():
    def error(sigma, xs, trainable=lambda sde: sde.sigma):
        sde = jl.SDE(jl.Constant(sigma), jl.LevyProcess(volatility=1.0))
        return jl.standard_errors(sde, TS, xs, trainable, skip_missing=True).sigma.value

    best = np.sqrt([np.mean(np.diff(XS[kept]) ** 2 / np.diff(TS[kept])) for kept in PRESENT])
    found = jax.jit(jax.vmap(error))(best, np.where(PRESENT, XS, np.nan))
    assert_allclose(found, best / np.sqrt(2 * (PRESENT.sum(axis=1) - 1)), rtol=1e-4)
    with pytest.raises(Exception, match="standard errors from the maximum"):
        jax.jit(error)(1.6 * best[0], XS).block_until_ready()


def test_known_time_stamps_keep_their_digits_beside_traced_gaps():
    def total(sigma, xs):
        sde = jl.SDE(lambda t, x: sigma * x, jl.LevyProcess(volatility=1.0))
        return jl.log_likelihood(sde, 1.7e9 + TS, xs, skip_missing=True)

    kept = PRESENT[2]
    value, slope = jax.jit(jax.value_and_grad(total))(0.5, np.where(kept, 1 + XS, np.nan))
    moves, scales = np.diff(XS[kept]), 0.5 * (1 + XS[kept][:-1]) * np.sqrt(np.diff(TS[kept]))
    assert_allclose(value, scipy.stats.norm.logpdf(moves, scale=scales).sum(), rtol=1e-5)
    assert_allclose(slope, np.sum((moves / scales) ** 2 - 1) / 0.5, rtol=1e-5)


def test_faults_of_traced_series_with_gaps():
    total = jax.jit(lambda ts, xs: jl.log_likelihood(BROWNIAN, ts, xs, skip_missing=True))
    for ts, xs, message in [
        (TS, np.where(TS == 1, XS, np.nan), "at least 2 rows with no NaN, and has 1"),
        (np.array([0.0, 3, np.nan, 2, 7]), XS, r"ts\[3\] = 2 follows 3"),
        (TS, np.array([0, np.nan, np.inf, 1, 2]), r"xs\[2\] is inf"),
    ]:
        with pytest.raises(Exception, match=message):
            total(ts, xs).block_until_ready()


@pytest.mark.parametrize(
    ("ts", "unit", "message"),
    [
        (DATES, None, "unit=timedelta"),
        (TS, DAY, "leave unit out"),
        (DATES, 1.0, "positive timedelta"),
        (DATES, -DAY, "positive timedelta"),
        (DATES[::-1], DAY, "must increase"),
    ],
    ids=range(5),
)
def test_bad_dates(ts, unit, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jl.log_likelihood(BROWNIAN, ts, XS, unit=unit)


@pytest.mark.slow
def test_residuals_of_nig_moves(dtype):
    alpha, beta, delta = 5.0, -2.0, 0.1
    moves, dt = np.array([-6.0, -1.0, -0.1, 0.0, 0.03, 0.4, 2.0]), np.array([1.0, 3, 1, 1, 2, 1, 1])
    law = scipy.stats.norminvgauss(alpha * delta * dt, beta * delta * dt, scale=delta * dt)
    # The lower tail is the upper one of the mirrored law, which SciPy integrates directly.
    mirror = scipy.stats.norminvgauss(alpha * delta * dt, -beta * delta * dt, scale=delta * dt)
    x = moves + law.mean()
    above, below = (
        [
            one.dist.sf(v, a, b, scale=s)
            for v, a, b, s in zip(sign * x, *one.args, delta * dt, strict=True)
        ]
        for sign, one in ((1, law), (-1, mirror))
    )
    expected = np.where(moves > 0, scipy.stats.norm.isf(above), scipy.stats.norm.ppf(below))
    sde = jl.SDE(jl.Constant(2.0), jl.LevyProcess(jl.NIG(alpha, beta, delta)))
    found = jl.residuals(sde, np.cumsum([0, *dt]), 2 * np.cumsum([0, *moves]))
    assert_allclose(found, expected, atol=2e-3)


@pytest.mark.optimised
def test_a_move_whose_probability_underflows():
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Merton(1.0, 0.0, 0.1), volatility=0.1))
    counts = np.arange(400)
    logs = scipy.stats.poisson.logpmf(counts, 1) + scipy.stats.norm.logsf(
        8 / (0.1 * np.sqrt(1 + counts))
    )
    expected = -scipy.special.ndtri_exp(scipy.special.logsumexp(logs))
    assert expected > 15
    assert_allclose(jl.residuals(sde, [0, 1, 2], [0, 8, 0]), [expected, -expected], rtol=1e-3)


def test_the_quantile_plot():
    values = np.random.default_rng(0).normal(size=200)
    ax = jl.plot.quantiles(values, label="model")
    x, y = ax.lines[-1].get_data()
    assert_allclose(y, np.sort(values))
    assert_allclose(scipy.stats.norm.cdf(x[[0, -1]]), [0.0025, 0.9975])
    band = ax.collections[0].get_paths()[0]
    assert band.contains_points(np.column_stack([x, y])[1:-1]).mean() > 0.9


@pytest.mark.optimised
def test_nasdaq_by_variance_gamma_from_a_naive_start():
    xs = np.log(pytest.importorskip("arch.data.nasdaq").load()["Adj Close"])
    ts, start = np.arange(len(xs)) / 252, jl.LevyProcess(jl.VarianceGamma(0.2, 0.2, -0.1))

    def loss(driver, key):
        return -jl.log_likelihood(jl.SDE(jl.Constant(1.0), driver), ts, xs)

    fit = jl.calibrate(loss, start, key=jax.random.key(0), steps=200, progress=False)
    # The maximum that SciPy finds from the Bessel density.
    assert fit.stopped is None and -fit.losses[-1] >= 14252.95
