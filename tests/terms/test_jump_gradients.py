"""Derivatives through jumps in time order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_truth import call_price, differences, hawkes_moments, heston_transform
from statistics_helpers import assert_mean

import jaxlevy as jl
from jaxlevy.noise.streams import RAMP_END, RAMP_HEIGHT, RAMP_WIDTH

KEY = jax.random.key(7)
UNIT = jl.Atoms([1.0], [1.0])


def run(sde, x0=0.0, t1=1.0, steps=4, paths=2**16, **options):
    return jl.simulate(sde, x0, t1, steps=steps, paths=paths, key=KEY, **options)


def hawkes(p, t1=2.0, **options):
    mu, alpha, beta = p
    decay = jl.Drift(lambda t, x: jnp.array([0.0, beta * (mu - x[1])]))
    events = jl.Jumps(UNIT, lambda t, x, z: jnp.array([z, alpha * z]), lambda t, x: x[1])
    return run(decay + events, jnp.array([0.0, mu]), t1, **options)


def assert_slopes(function, point, truth, bias=0.01):
    """`function` gives a sample for each path, and `truth` their mean."""
    expected, slopes = differences(truth, point), jax.jacfwd(function)(jnp.asarray(point))
    assert_mean(slopes, expected, slack=bias * abs(expected))
    # A wide error would let anything pass.
    assert np.all(np.std(slopes, 0) / np.sqrt(len(slopes)) < 0.03 * abs(expected).max())


@pytest.mark.optimised
def test_hawkes_in_all_three_parameters(dtype):
    def two_moments(p):
        counts = hawkes(p, steps=128, paths=2**17).final[:, 0]
        return jnp.stack([counts, counts**2], 1)

    def truth(p):
        mean, variance = hawkes_moments(*p, 2.0)
        return np.array([mean, variance + mean**2])

    assert_slopes(two_moments, [1.0, 1.5, 2.0], truth)


@pytest.mark.optimised
def test_a_rate_that_is_affine_in_the_variance():
    def payoffs(p):
        base, slope, jump, mean = p
        gain = jnp.expm1(jump + 0.1**2 / 2)
        sde = (
            jl.Heston(3.0, mean, 0.3, -0.6)
            + jl.Drift(lambda t, x: jnp.array([-gain * (base + slope * x[1]), 0.0]))
            + jl.Jumps(
                jl.Merton(1.0, jump, 0.1),
                lambda t, x, z: jnp.array([z, 0.0]),
                lambda t, x: base + slope * x[1],
            )
        )
        return jnp.maximum(1 - jnp.exp(run(sde, [0.0, 0.04], 1.0, 64, 2**19).final[:, 0]), 0)

    def truth(p):
        base, slope, jump, mean = p

        def transform(s):
            growth = np.expm1(s * jump + (0.1 * s) ** 2 / 2) - s * np.expm1(jump + 0.1**2 / 2)
            heston = heston_transform(s, 3.0, mean, 0.3, -0.6, 0.04, 1.0, slope * growth)
            return heston * np.exp(base * growth)

        return call_price(transform, 1.0)

    assert_slopes(payoffs, [0.3, 25.0, -0.1, 0.04], truth)


@pytest.mark.optimised
def test_a_population_in_its_rates_its_start_and_the_horizon():
    def final(p):
        return run(jl.Jumps(jl.Atoms([1.0, -1.0], p[:2]), rate=lambda t, x: x), p[2], p[3]).final

    point = [1.0, 1.2, 10.0, 1.0]
    assert_slopes(final, point, lambda p: p[2] * np.exp((p[0] - p[1]) * p[3]), 0)
    # Half of these would die out, and the mean of their derivatives would be anything.
    with pytest.raises(ValueError, match='gradient="score"'):
        jax.jacfwd(final)(jnp.array([1.0, 1.2, 2.0, 1.5]))


@pytest.mark.optimised
@pytest.mark.parametrize("rate", [lambda x: jnp.maximum(x, 1e-9), lambda x: 1.0 * (x > 0.5)])
def test_a_rate_that_a_jump_switches_off_is_refused(rate):
    def final(speed):
        return run(jl.Jumps(jl.Atoms([-1.0], speed[None]), rate=lambda t, x: rate(x)), 1.0).final

    with pytest.raises(ValueError, match='gradient="score"'):
        jax.jvp(final, (jnp.float32(1),), (jnp.float32(1),))


@pytest.mark.optimised
def test_a_gradient_stores_no_paths():
    def mean(p):
        return hawkes(p, paths=10**6, steps=10**5).final[:, 0].mean()

    compiled = jax.jit(jax.grad(mean)).lower(jnp.array([1.0, 0.5, 1.0])).compile()
    # The states alone of all these steps would take 800 GB.
    assert compiled.memory_analysis().temp_size_in_bytes < 150e6


@pytest.mark.parametrize(
    ("family", "point"),
    [(jl.Merton, [2.0, -0.2, 0.3]), (jl.CGMY, [0.5, 4.0, 6.0, 1.3])],
    ids=["Merton", "CGMY"],
)
@pytest.mark.parametrize("as_term", [True, False], ids=["Jumps", "JumpAdapted"])
@pytest.mark.optimised
def test_a_measure_and_a_clock(family, point, as_term):
    def wave(p):
        measure, clock = family(*p[:-1]), p[-1]
        if as_term:
            return jnp.cos(2 * run(jl.Jumps(measure, None, jl.Constant(clock), True)).final)
        sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(measure))
        return jnp.cos(2 * run(sde, t1=clock, solver=jl.JumpAdapted()).final)

    def truth(p):
        with jax.enable_x64(True):
            return np.exp(p[-1] * np.asarray(jl.LevyProcess(family(*p[:-1])).exponent(2.0))).real

    assert_slopes(wave, [*point, 0.8], truth)


@pytest.mark.parametrize("save_at", ["steps", [0.3, 0.31, 2.0]])
@pytest.mark.parametrize("intensity", [1.0, 400.0], ids=["short", "more jumps than checkpoints"])
@pytest.mark.optimised
def test_reverse_mode_agrees_with_forward_mode(save_at, intensity, float64):
    def loss(p):
        track = {"high": jl.Maximum(), "mean": jl.Average()}
        paths = hawkes(p, steps=32, paths=8, save_at=save_at, track=track, solver=jl.JumpAdapted())
        return jnp.mean(paths.xs**2) + sum(value.mean() for value in paths.tracked.values())

    point = jnp.array([intensity, 0.5, 1.0])
    np.testing.assert_allclose(jax.grad(loss)(point), jax.jacfwd(loss)(point), rtol=1e-9)


@pytest.mark.optimised
def test_gradients_under_vmap_and_on_a_mesh():
    def slope(p, **options):
        return jax.grad(lambda p: hawkes(p, steps=32, paths=64, **options).final[:, 0].mean())(p)

    points = jnp.array([[1.0, 0.5, 1.0], [3.0, 0.2, 1.5]])
    one = slope(points[1])
    np.testing.assert_allclose(jax.vmap(slope)(points)[1], one, rtol=1e-3)
    np.testing.assert_allclose(
        slope(points[1], mesh=jax.make_mesh((4,), ("paths",))), one, rtol=1e-3
    )


@pytest.mark.optimised
def test_ramp_true_gives_the_paths_of_a_differentiated_pass():
    def mean(p, **options):
        return hawkes(p, paths=256, **options).final[:, 0].mean()

    point = jnp.array([1.0, 0.5, 1.0])
    ramped = mean(point, scheme=jl.GaussianSmallJumps(ramp=True))
    assert np.isclose(jax.value_and_grad(mean)(point)[0], ramped, rtol=1e-5)
    assert not np.isclose(mean(point), ramped, rtol=1e-5)


@pytest.mark.optimised
def test_without_a_rate_a_derivative_in_size_leaves_the_jumps_alone():
    def mean(scale):
        return run(jl.Jumps(UNIT, lambda t, x, z: scale * z), paths=256).final.mean()

    assert jax.value_and_grad(mean)(1.0) == (mean(1.0), mean(1.0))


@pytest.mark.optimised
def test_a_size_is_not_differentiated_where_no_jump_happens():
    def mean(scale):
        # The size is NaN at the start, where the rate is 0.
        jumps = jl.Jumps(
            UNIT, lambda t, x, z: scale * jnp.log(t - 0.5), lambda t, x: 1.0 * (t >= 0.75)
        )
        return run(jumps, paths=256).final.mean()

    value, slope = jax.value_and_grad(mean)(2.0)
    assert value < 0 and np.isclose(slope, value / 2)


@pytest.mark.optimised
def test_a_failed_path_stays_out_of_the_gradient():
    def mean(scale):
        jumps = jl.Jumps(UNIT, lambda t, x, z: scale * z, lambda t, x: jnp.sqrt(2.5 - x))
        paths = run(jumps, paths=256, throw=False)
        return jnp.where(paths.ok, paths.final, 0).mean(), paths.ok

    slope, ok = jax.grad(mean, has_aux=True)(1.0)
    assert np.isfinite(slope) and slope != 0 and 0 < ok.sum() < 256


@pytest.mark.optimised
def test_a_negative_rate_is_refused_in_a_differentiated_pass_too():
    def mean(alpha):
        return hawkes((1.0, alpha, 1.0), paths=64).final[:, 0].mean()

    with pytest.raises(Exception, match="must be at least 0"):
        jax.grad(mean)(-1.5)


@pytest.mark.optimised
def test_second_derivatives_are_refused():
    def mean(scale):
        return run(jl.Jumps(UNIT, rate=lambda t, x: scale), paths=8).final.mean()

    for function in (mean, lambda scale: jax.lax.map(mean, scale[None])[0]):
        with pytest.raises(NotImplementedError, match="not pathwise"):
            jax.grad(jax.grad(function))(jnp.float32(1))


def ramp_bias(value, point):
    """The relative bias of each derivative of `value(p, scales, weights)`, by quadrature.

    A ramped pass has jumps that are `scales` times their size, at `weights` times the rate.
    """
    nodes, weights = np.polynomial.legendre.leggauss(16)
    scales = RAMP_HEIGHT * np.append(1, (nodes + 1) / 2)
    weights = np.append(RAMP_END - RAMP_WIDTH, RAMP_WIDTH * weights / 2)
    true = differences(lambda p: value(p, np.ones(1), np.ones(1)), point)
    return differences(lambda p: value(p, scales, weights), point) / true - 1


def test_the_bias_of_the_ramp():
    def call(p, scales, weights):
        slope, jump, spread = p

        def transform(s):
            growth = weights @ np.expm1(s * scales * jump + (s * scales * spread) ** 2 / 2)
            growth -= s * np.expm1(jump + spread**2 / 2)
            return heston_transform(s, 3.0, 0.04, 0.3, -0.6, 0.04, 1.0, slope * growth)

        return call_price(transform, np.exp(-0.03))

    def cube(p, scales, weights):
        first, second, third = (p[0] * weights @ scales**k for k in (1, 2, 3))
        return third + 3 * first * second + first**3

    def none(p, scales, weights):
        """`E exp(-2 N)`, which is mostly the chance of no event."""
        return np.exp(p[0] * weights @ np.expm1(-2 * scales))

    np.testing.assert_allclose(ramp_bias(call, [25, -0.11, 0.1]), [-0.0015, -0.0034, -0.0066], 0.05)
    np.testing.assert_allclose(ramp_bias(cube, [1.0]), 0.0017, 0.05)
    np.testing.assert_allclose(ramp_bias(none, [1.0]), 0.0011, 0.05)


@pytest.mark.optimised
def test_a_compensator_of_zero_has_its_derivative():
    def final(mean):
        return run(jl.Jumps(jl.Merton(1.0, mean, 0.2), compensated=True)).final

    assert_mean(jax.jacfwd(final)(0.0), 0)


@pytest.mark.optimised
def test_a_derivative_adds_no_jumps_to_a_rare_or_an_empty_branch():
    def rare(rate):
        measure = jl.Atoms([1.0, -100.0], jnp.array([rate, 1.0]))
        return run(jl.Jumps(measure, lambda t, x, z: jnp.maximum(z, 0))).final ** 2

    def one_sided(rate):
        return run(jl.Jumps(jl.Kou(rate, 1.0, 1.0, 1.0), lambda t, x, z: jnp.sqrt(z))).final

    assert_mean(np.stack(jax.jvp(rare, (0.05,), (1.0,)), 1), [0.0525, 1.1])
    assert_mean(jax.jacfwd(one_sided)(2.0), np.sqrt(np.pi) / 2)
