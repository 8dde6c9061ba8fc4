"""`CIR` and `Heston`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_truth import call_price, differences, heston_transform
from scipy import stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

KEY = jax.random.key(3)


def run(sde, x0, t1=1.0, steps=16, paths=2**16, **options):
    return jl.simulate(sde, x0, t1, steps=steps, paths=paths, key=KEY, **options)


def cir_law(speed, mean, volatility, x0, t):
    scale = volatility**2 * -np.expm1(-speed * t) / (4 * speed)
    return stats.ncx2(
        4 * speed * mean / volatility**2, x0 * np.exp(-speed * t) / scale, scale=scale
    )


@pytest.mark.parametrize("volatility", [0.1, 0.5, 2.0])
@pytest.mark.parametrize("steps", [1, 16])
def test_cir_has_the_exact_mean_and_variance_and_is_never_negative(volatility, steps, dtype):
    xs = run(jl.CIR(2.0, 0.04, volatility), 0.09, steps=steps, save_at="steps").xs
    law, final = cir_law(2.0, 0.04, volatility, 0.09, 1.0), np.asarray(xs[:, -1], float)
    assert xs.dtype == dtype and xs.min() >= 0
    assert_mean(np.stack([final, (final - law.mean()) ** 2], 1), law.stats())


def test_cir_converges_to_its_law():
    levels, law = np.array([0.01, 0.04, 0.1]), cir_law(2.0, 0.04, 0.5, 0.09, 1.0)
    final = np.asarray(run(jl.CIR(2.0, 0.04, 0.5), 0.09, steps=64).final)
    assert_mean(final[:, None] < levels, law.cdf(levels))


def test_cir_at_the_edges_of_its_domain(dtype):
    assert np.allclose(run(jl.CIR(2.0, 1.0, 0.0), 3.0).final, 1 + 2 * np.exp(-2), rtol=1e-5)
    assert (run(jl.CIR(2.0, 0.0, 0.5), 0.0).final == 0).all()
    assert (run(jl.CIR(2.0, 0.04, 0.5), 0.09, t1=0.0).final == dtype(0.09)).all()
    assert_mean(run(jl.CIR(0.0, 0.0, 0.5), 0.09).final, 0.09)


def test_a_vector_of_cirs_has_independent_entries_and_leaves_others_alone():
    sde = jl.CIR([0.0, 2.0, 2.0], 0.04, [0.0, 0.5, 0.5])
    final = np.asarray(run(sde, [-1.0, 0.04, 0.04]).final)
    assert (final[:, 0] == -1).all()
    assert_mean((final[:, 1] - 0.04) * (final[:, 2] - 0.04), 0)
    assert_mean((final[:, 1:] - 0.04) ** 2, cir_law(2.0, 0.04, 0.5, 0.04, 1.0).var())


@pytest.mark.optimised
def test_cir_has_a_derivative_where_paths_reach_zero(dtype):
    point = np.array([1.0, 0.04, 0.5, 0.04])

    def square(p):
        return run(jl.CIR(*p[:3]), p[3], steps=32, paths=2**18).final ** 2

    truth = differences(lambda p: cir_law(*p, 1.0).moment(2), point)
    assert_mean(jax.jacfwd(square)(point.astype(dtype)), truth, slack=0.01 * abs(truth))


@pytest.mark.parametrize("steps", [1, 8])
@pytest.mark.parametrize(("volatility", "correlation"), [(1.0, -0.9), (0.3, 0.5), (0.0, -1.0)])
@pytest.mark.optimised
def test_the_price_is_a_martingale_at_any_step(steps, volatility, correlation, dtype):
    final = run(jl.Heston(0.5, 0.04, volatility, correlation), [0.0, 0.09], 2.0, steps, 2**18).final
    assert final[:, 1].min() >= 0
    assert_mean(np.exp(final[:, 0]), 1)


@pytest.mark.slow
def test_heston_has_its_characteristic_function(dtype):
    model, u = (1.5, 0.04, 0.6, -0.7), np.array([1.0, 4.0, 9.0])
    final = run(jl.Heston(*model), [0.0, 0.06, 7.0], steps=32, paths=2**17).final
    assert (final[:, 2] == 7).all()
    assert_characteristic(final[:, 0], u, heston_transform(1j * u, *model, 0.06, 1.0))


@pytest.mark.parametrize(
    ("speed", "volatility", "correlation", "steps"),
    [
        (40.0, 0.4, -0.8, 10),
        (200.0, 2.0, -1.0, 3),
        (15.0, 0.6, -0.7, 1),
        (10.0, 1.0, 0.0, 1),
        (5.0, 0.5, 0.5, 1),
    ],
)
def test_calls_are_right_when_the_variance_reverts_within_a_step(
    speed, volatility, correlation, steps, dtype
):
    model, strikes = (speed, 0.04, volatility, correlation), np.array([0.0, 0.8, 1.0, 1.2])
    prices = np.exp(run(jl.Heston(*model), [0.0, 0.07], steps=steps, paths=2**20).final[:, :1])
    truth = [call_price(lambda s: heston_transform(s, *model, 0.07, 1), k) for k in strikes[1:]]
    assert_mean(np.maximum(prices - strikes, 0), [1, *truth], slack=np.array([0, 3e-4, 3e-4, 3e-4]))


@pytest.mark.parametrize(("speed", "start"), [(4.0, 0.25), (4.0, 0.002), (1.0, 0.25), (0.4, 0.25)])
def test_a_long_step_is_right_from_far_off_the_mean(speed, start, dtype):
    model = speed, 0.04, 0.15, -0.9
    final = run(jl.Heston(*model), [0.0, start], steps=1, paths=2**20).final[:, 0]
    truth = call_price(lambda s: heston_transform(s, *model, start, 1), 1.0)
    assert_mean(np.maximum(np.exp(final) - 1, 0), truth, slack=2e-4)


@pytest.mark.optimised
def test_derivatives_are_right_over_a_long_step():
    point = np.array([20.0, 0.04, 0.5, -0.7])

    def payoffs(p):
        final = run(jl.Heston(*p), [0.0, 0.06], steps=2, paths=2**18).final
        return jnp.maximum(jnp.exp(final[:, 0]) - 1.1, 0)

    truth = differences(
        lambda p: call_price(lambda s: heston_transform(s, *p, 0.06, 1), 1.1), point
    )
    assert_mean(jax.jacfwd(payoffs)(jnp.asarray(point)), truth, slack=0.05 * abs(truth))


@pytest.mark.parametrize("volatility", [0.3, 0.6])
@pytest.mark.optimised
def test_derivatives_of_a_call_in_all_four_parameters(volatility):
    point = np.array([2.0, 0.04, volatility, -0.7])

    def payoffs(p):
        final = run(jl.Heston(*p), [0.0, 0.06], steps=32, paths=2**18).final
        return jnp.maximum(jnp.exp(final[:, 0]) - 1.1, 0)

    truth = differences(
        lambda p: call_price(lambda s: heston_transform(s, *p, 0.06, 1), 1.1), point
    )
    slopes = jax.jacfwd(payoffs)(jnp.asarray(point))
    assert_mean(slopes, truth, slack=0.01 * abs(truth))
    reverse = jax.grad(lambda p: payoffs(p).mean())(jnp.asarray(point))
    np.testing.assert_allclose(reverse, np.mean(np.asarray(slopes, float), 0), rtol=2e-3, atol=1e-6)


@pytest.mark.slow
def test_small_upward_jumps_leave_a_cir_at_or_above_zero():
    jumps = jl.Jumps(jl.TemperedStable(0.0, 0.01, 1.0, 4.0, 0.5, 0.5))
    scheme = jl.GaussianSmallJumps(0.5)
    track = {"low": jl.Minimum(), "below": jl.FirstPassage(-1e-3)}
    options = {"scheme": scheme, "track": track, "solver": jl.JumpAdapted(), "paths": 2**12}
    seen = run(jl.CIR(1.0, 0.01, 1.0) + jumps, 0.01, **options).tracked
    assert seen["low"].min() == 0 and np.isinf(seen["below"]).all()


@pytest.mark.optimised
def test_compensated_jumps_keep_the_mean_of_a_cir():
    jumps = jl.Jumps(jl.Kou(0.5, 1.0, 20.0, 1.0), compensated=True)
    assert_mean(run(jl.CIR(1.0, 0.04, 0.6) + jumps, 0.04, steps=64).final, 0.04)


def test_a_negative_start_fails_alone():
    paths = run(jl.CIR(2.0, 0.04, 0.3), jl.PerPath([0.04, -0.01, 0.04]), paths=3, throw=False)
    assert paths.ok.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Heston(2.0, 0.04, 0.3, -1.2), "correlation must be between -1 and 1, got -1.2"),
        (lambda: jl.CIR(2.0, -0.04, 0.3), "CIR.mean must be"),
        (lambda: run(jl.CIR(2.0, 0.04, 0.3), -0.5), "x0 must be at least 0 .* got -0.5"),
        (lambda: run(jl.Heston(2.0, 0.04, 0.3, 0.0), [0.0, -0.5]), "x0 must be at least 0"),
        (lambda: run(jl.Heston(2.0, 0.04, 0.3, 0.0), 0.04), r"\(log price, variance\)"),
        (lambda: run(jl.CIR(2.0, 0.04, 0.3), [0.1, 0.1]), "an entry for each"),
        (lambda: run(jl.CIR([1.0, 2.0], [1.0] * 3, 0.3), [0.1, 0.1]), "vectors of one length"),
        (lambda: jl.log_likelihood(jl.CIR(2.0, 0.04, 0.3), [0, 1], [0.1, 0.2]), "linear in"),
        # The step's price would have no mean.
        (lambda: run(jl.Heston(0.1, 0.0, 0.3, 0.9), [0.0, 1.0], 10.0, 1), "more steps"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_traced_correlation_outside_its_range_is_refused_or_marked():
    def ok(correlation, throw):
        return run(jl.Heston(2.0, 0.04, 0.3, correlation), [0.0, 0.04], paths=8, throw=throw).ok

    assert not jax.jit(lambda rho: ok(rho, False))(1.5).any()
    with pytest.raises(Exception, match="correlation must be between"):
        jax.jit(lambda rho: ok(rho, True))(1.5).block_until_ready()
