"""Where a branch has many jumps, most get their sizes from its band. The law is the same."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl
from jaxlevy.grid import equal_spacing

KEY = jax.random.key(14)
ALPHA, CUTOFF = 1.2, 0.01


def pareto(c=1.0):
    """Upward jumps alone, whose tail mass is `c (z**-ALPHA - 1) / ALPHA`."""
    return jl.LevyProcess(jl.TruncatedStable(ALPHA, 0, c, 1))


def moment(k, c=1.0):
    return c * (1 - CUTOFF ** (k - ALPHA)) / (k - ALPHA)


def prepare(driver, steps):
    spacing = equal_spacing(np.ones((), jnp.result_type(float)), steps)
    return jax.jit(lambda: jl.DropSmallJumps(CUTOFF).prepare(driver, spacing)[0].jumps)()


def test_the_polynomial_gives_the_sizes(dtype):
    jumps = prepare(pareto(), 2)
    assert jumps.band.start.tolist() == [np.inf, pytest.approx(moment(0) / 32, rel=1e-5)]
    ranks = moment(0) * np.linspace(1 / 32, 1, 500)[1:-1]
    without_table = eqx.tree_at(
        lambda jumps: jumps.table.coefficients, jumps, replace_fn=jnp.zeros_like
    )
    sizes, expected = (
        without_table.size(1, jnp.asarray(ranks, dtype)),
        (1 + ALPHA * ranks) ** (-1 / ALPHA),
    )
    np.testing.assert_allclose(sizes, expected, 3e-5 if dtype == np.float32 else 1e-7)


@pytest.mark.slow
def test_a_band_that_one_polynomial_cannot_follow_is_left_to_the_table():
    def stepped(z):
        return jnp.where((z > 0) & (z < 1), jnp.where(z > 0.03, 1, 0.2) * jnp.abs(z) ** -2.2, 0)

    assert np.isinf(prepare(jl.LevyProcess(jl.Density(stepped, max_modes=1)), 2).band.start).all()


@pytest.mark.slow
def test_steps_and_their_parts_have_the_law_of_the_large_jumps(dtype):
    ts = np.array([0, 0.1, 0.35, 0.5, 1.0])
    options = dict(steps=2, paths=100_000, key=KEY, scheme=jl.DropSmallJumps(CUTOFF), save_at=ts)
    pieces = np.diff(np.float64(jl.simulate(jl.SDE(jl.Constant(1), pareto()), 0, 1, **options).xs))
    logs, weights = np.polynomial.legendre.leggauss(200)
    z, u = CUTOFF ** ((1 - logs) / 2), np.array([3.0, 10.0, 20.0])
    terms = np.expm1(1j * u[:, None] * z) - 1j * u[:, None] * z
    exponent = terms @ (weights * z**-ALPHA) * -np.log(CUTOFF) / 2
    for piece, dt in zip(pieces.T, np.diff(ts), strict=True):
        assert_characteristic(piece, u, np.exp(dt * exponent))
        assert_mean(piece[:, None] ** np.array([1, 2, 3]), dt * np.array([0, moment(2), moment(3)]))
    assert_mean(pieces[:, 1:] * pieces[:, :-1], 0)


@pytest.mark.slow
def test_max_jumps_counts_the_band_and_no_spare_step():
    c, most = 8.0, round(moment(0, 8.0))
    assert prepare(pareto(c), 301).band.start[1] < most / 10
    options = dict(steps=301, paths=4000, key=KEY, scheme=jl.DropSmallJumps(CUTOFF, most))
    solution = jl.simulate(jl.SDE(jl.Constant(1), pareto(c)), 0, 1, throw=False, **options)
    assert_mean(solution.ok, scipy.stats.poisson.cdf(most, moment(0, c)))
    assert_mean(solution.final**2, moment(2, c))
