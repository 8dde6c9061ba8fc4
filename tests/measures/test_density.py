"""Measures from a user's density, against closed forms.

Compiling a density's search is the main cost, so most cases are settings of one module.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

SETTINGS = {
    **{"C": 1.0, "G": 4.0, "M": 10.0, "Y": 1.5, "radius": np.inf},
    **{"rate": 0.0, "mean": 1.0, "shift": 0.0, "std": 1.0},
    **{"ripple": 0.0, "pole": 0.0, "nan_from": np.inf},
}


class Formula(eqx.Module):
    """CGMY up to a radius, written with no care for overflow, and a peak and flaws to add to it."""

    p: dict

    def __call__(self, z):
        p, size = self.p, jnp.abs(z)
        tempering = jnp.where(z > 0, jnp.exp(-p["M"] * z), jnp.exp(p["G"] * z))
        cgmy = jnp.where(size < p["radius"], p["C"] * tempering / size ** (1 + p["Y"]), 0)
        peak = p["rate"] * jax.scipy.stats.norm.pdf(z, p["mean"] + p["shift"], p["std"])
        flaws = p["pole"] / (jnp.abs(z - 0.3) + 1e-30) * jnp.exp(-size)
        flaws += p["ripple"] * jnp.where((z > 1) & (z < 2), 1 + jnp.cos(p["ripple"] * z), 0)
        return cgmy + peak + flaws + jnp.where(z > p["nan_from"], jnp.nan, 0)


def formula(**changes):
    settings = {**SETTINGS, **changes}
    return jl.Density(Formula({k: jnp.asarray(v, float) for k, v in settings.items()}))


def cgmy_small_moment(k, eps, C, G, M, Y):
    return sum(
        C * special.gamma(k - Y) * special.gammainc(k - Y, d * eps) * d ** (Y - k) for d in (G, M)
    )


def cgmy_exponent(u, C, G, M, Y):
    sides = [(G, 1j * u), (M, -1j * u)]
    return C * special.gamma(-Y) * sum((d + w) ** Y - d**Y - Y * w * d ** (Y - 1) for d, w in sides)


def tolerance(dtype):
    return 3e-5 if dtype == np.float32 else 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("Y", "unit"), [(-4, 1), (-1, 1e-5), (0, 1), (1, 1e5), (1.5, 1), (1.9, 1), (1.9, 1e-5)]
)
def test_cgmy_has_its_quantities_in_any_units(dtype, Y, unit):
    p = {"C": float(unit) ** Y, "G": 4 / unit, "M": 10 / unit, "Y": Y}
    nu, eps, rtol = formula(**p), 0.05 * unit, tolerance(dtype)
    second, fourth = (cgmy_small_moment(k, eps, **p) for k in (2, 4))
    assert nu.moment(2).dtype == dtype
    np.testing.assert_allclose(nu.moment(2), cgmy_small_moment(2, np.inf, **p), rtol=rtol)
    np.testing.assert_allclose(nu.small_moment(2, eps), second, rtol=rtol)
    np.testing.assert_allclose(nu.delta(eps), fourth / second, rtol=rtol)
    np.testing.assert_allclose(nu.tail_mass(eps), jl.CGMY(**p).tail_mass(eps), rtol=rtol)
    assert np.isinf(nu.tail_mass(0.0)) == (Y >= 0)
    assert np.isinf(nu.moment(1)) == (Y >= 1)


@pytest.mark.slow
@pytest.mark.parametrize("Y", [-1.0, 1.5])
def test_bounded_support_ends_at_its_radius(dtype, Y):
    nu, rtol = formula(G=0, M=0, Y=Y, radius=0.37), tolerance(dtype)
    np.testing.assert_allclose(nu.moment(4), 2 * 0.37 ** (4 - Y) / (4 - Y), rtol=rtol)
    np.testing.assert_allclose(nu.tail_mass(0.3), 2 * (0.3**-Y - 0.37**-Y) / Y, rtol=rtol)
    assert nu.tail_mass(0.371) == 0


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.1, 1.0, 1.9])
def test_heavy_tail_goes_on_past_the_search(dtype, alpha):
    nu = formula(G=0, M=0, Y=alpha)
    assert nu.moment(2) == np.inf
    for eps in (1e-3, 1e3, 1e17):
        np.testing.assert_allclose(nu.tail_mass(eps), 2 * eps**-alpha / alpha, tolerance(dtype))


@pytest.mark.parametrize("C", [0.0, 1.0])
@pytest.mark.parametrize(("mean", "std"), [(5, 1e-3), (50, 1e-2), (-0.3, 3e-5), (-0.1, 0.2)])
def test_narrow_peak_is_found(dtype, C, mean, std):
    nu = formula(C=C, rate=0.5, mean=mean, std=std)
    expected = cgmy_small_moment(2, np.inf, C, 4, 10, 1.5) + 0.5 * (mean**2 + std**2)
    np.testing.assert_allclose(nu.moment(2), expected, rtol=10 * tolerance(dtype))


def test_peak_at_the_resolution_limit_is_found_wherever_it_lies(float64):
    background = cgmy_small_moment(2, np.inf, 1, 4, 10, 1.5)
    for mean in 0.5 * np.exp(np.linspace(0, 5e-4, 8)):
        # The position is none of the formula's own numbers, so only the scan can find it.
        nu = formula(rate=0.01, mean=mean - 0.2, shift=0.2, std=mean * 5e-4 / 8)
        np.testing.assert_allclose(nu.moment(2) - background, 0.01 * mean**2, rtol=1e-6)


@pytest.mark.parametrize("C", [0.0, 1.0])
@pytest.mark.parametrize(("mean", "std"), [(50, 1e-6), (-0.3, 1e-8)])
def test_peak_between_scanned_sizes_is_found_at_a_number_in_the_formula(float64, C, mean, std):
    expected = cgmy_small_moment(2, np.inf, C, 4, 10, 1.5) + 0.5 * mean**2
    nu = formula(C=C, rate=0.5, mean=mean, std=std)
    np.testing.assert_allclose(nu.moment(2), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"C": -1}, r"is negative: -\d.* at z="),
        ({"rate": -1, "mean": 2, "std": 0.01}, r"is negative: .* at z=1\.9"),
        ({"nan_from": 2}, r"NaN or infinite: nan at z=2\.00"),
        ({"Y": 2}, r"too singular at 0: .* abs\(z\)\*\*-3,"),
        ({"Y": 7}, r"too singular at 0: .* abs\(z\)\*\*-8,"),
        ({"G": 0, "Y": 0}, r"infinite mass at infinity: near z=-"),
        ({"M": -1}, r"NaN or infinite: inf at z="),
        ({"C": 0}, "is 0 at every size"),
        ({"pole": 1}, r"cannot be resolved near z=0\.(3|2999)"),
        ({"ripple": 3000}, r"cannot be resolved near z=[12]"),
        ({"ripple": 40}, r"more than max_modes=3 .* near z=1\."),
    ],
)
def test_unsound_density_is_refused(dtype, changes, message):
    with pytest.raises(ValueError, match=message):
        formula(**changes).moment(2)


@pytest.mark.parametrize("C", [0.0, 1.0])
@pytest.mark.parametrize("std", [1e-4, 1e-5, 1e-6, 1e-9])
def test_peak_too_narrow_for_float32_is_reported(C, std):
    with pytest.raises(ValueError, match=r"cannot be resolved near z=(49\.9|50)"):
        formula(C=C, rate=1, mean=50, std=std).moment(2)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: jl.Density(1.0), TypeError, "fn must be a callable"),
        (lambda: jl.Density(jnp.exp, resolution=0.0), ValueError, "resolution must be"),
        (lambda: jl.Density(jnp.exp, peaks=[0.0]), ValueError, "peaks must have"),
        (lambda: jl.Density(jnp.exp, peaks="five"), TypeError, "peaks must be numbers"),
        (lambda: jl.Density(jnp.exp, max_modes=0), ValueError, "max_modes must be"),
        (lambda: jl.Density(jnp.exp, cells=3), ValueError, "cells must be"),
        (lambda: jl.Density(lambda z: jnp.ones(2)).moment(2), TypeError, "one real number"),
    ],
)
def test_bad_arguments_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def plain_function(z):
    """A one-sided tempered stable density, NaN on its unused side, and two far peaks."""
    peaks = jax.scipy.stats.norm.pdf(z, jnp.array([5.0, -3.0]), jnp.array([1e-3, 0.2]))
    return jnp.where(z > 0, jnp.exp(-4 * z) * z**-2.5, 0) + 0.5 * peaks.sum()


def plain_exponent(u):
    peaks = [
        np.exp(1j * u * m - (u * s) ** 2 / 2) - 1 - 1j * u * m for m, s in [(5, 1e-3), (-3, 0.2)]
    ]
    return special.gamma(-1.5) * ((4 - 1j * u) ** 1.5 - 8 + 3j * u) + 0.5 * sum(peaks)


@pytest.mark.slow
def test_function_has_its_exponent_and_only_the_exponential_moments_that_exist():
    process = jl.LevyProcess(jl.Density(plain_function))
    u = np.array([0.1, 7.0, 1e3, -3j, 5j])
    np.testing.assert_allclose(process.exponent(u), plain_exponent(u), rtol=1e-4)
    with pytest.raises(ValueError, match=r"does not exist.* at s=4\.01"):
        process.exponent(np.full(5, -4.01j))


@pytest.mark.slow
def test_function_simulates_its_law():
    process = jl.LevyProcess(jl.Density(plain_function))
    values = jl.increments(process, 1.0, steps=2, paths=40_000, key=jax.random.key(0)).sum(axis=1)
    u = np.array([0.1, 0.3, 0.8, 1.3, 2.0])
    assert_characteristic(values, u, np.exp(plain_exponent(u)))


@pytest.mark.slow
def test_jumps_do_not_fall_in_a_valley():
    jumps = np.asarray(jl.Density(plain_function).sample_jumps(jax.random.key(1), 2.0, 20_000))
    far, near = jumps[jumps > 4], jumps[jumps < 0]
    assert_mean(jumps > 4, 0.5)
    assert len(jumps) - len(far) - len(near) <= 3
    assert stats.kstest(far, stats.norm(5, 1e-3).cdf).pvalue > 1e-4
    assert stats.kstest(near, stats.norm(-3, 0.2).cdf).pvalue > 1e-4


@eqx.filter_jit
def variance_gradient(moving, fixed):
    return jax.grad(lambda moving: formula(**moving, **fixed).moment(2))(moving)


def gradient_in_cgmy(radius=np.inf, **p):
    moving = {k: jnp.asarray(v, float) for k, v in {**p, "radius": radius}.items()}
    gradient = variance_gradient(moving, {})
    return [gradient[name] for name in "CGMY"]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-3])
@pytest.mark.parametrize("Y", [-1.0, 0.0, 1.5, 1.9])
def test_gradient_in_the_leaves_is_the_closed_form(Y, unit):
    p = {"C": float(unit) ** Y, "G": 4 / unit, "M": 10 / unit, "Y": Y}

    def variance(name, shift):
        return cgmy_small_moment(2, np.inf, **{**p, name: p[name] + shift})

    steps = {name: 1e-6 * (1 if name == "Y" else value) for name, value in p.items()}
    expected = [(variance(name, h) - variance(name, -h)) / (2 * h) for name, h in steps.items()]
    np.testing.assert_allclose(gradient_in_cgmy(**p), expected, rtol=5e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"radius": 0.37}, r"step at z=-?0\.37 that moves"), ({"M": 200}, "gradient is not finite")],
)
@pytest.mark.slow
def test_gradient_that_would_be_wrong_is_refused(changes, message):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(gradient_in_cgmy(**{"C": 1, "G": 4, "M": 10, "Y": 1.5, **changes}))


def test_model_survives_serialisation(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", formula(Y=0.5))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", formula())
    assert loaded.moment(2) == formula(Y=0.5).moment(2) != formula().moment(2)


class Gamma(jl.AbstractDensity):
    shape: jax.Array
    rate: jax.Array

    def __init__(self, shape, rate):
        self.shape, self.rate = jnp.asarray(shape, float), jnp.asarray(rate, float)

    def density(self, z):
        return jnp.where(z > 0, self.shape * jnp.exp(-self.rate * z) / z, 0)

    def closed_form_cumulant(self, s):
        return -self.shape * (jnp.log1p(-s / self.rate) + s / self.rate)


@pytest.mark.slow
def test_new_family_works_under_vmap_and_uses_its_closed_form():
    def cumulant(rate):
        return jl.LevyProcess(Gamma(2.0, rate)).cumulant(1.0)

    rates = np.array([2.0, 3.0])
    np.testing.assert_allclose(
        jax.vmap(cumulant)(rates), -2 * (np.log1p(-1 / rates) + 1 / rates), rtol=1e-5
    )
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="does not exist"):
        jax.block_until_ready(jax.vmap(cumulant)(np.array([2.0, 0.9])))


@pytest.mark.slow
def test_exponent_matches_cgmy_and_stable():
    u = np.array([1e-2, 1.0, 7.0, 100.0, 1e4])
    for Y in (-0.5, 0.5, 1.9):
        value = jl.LevyProcess(formula(Y=Y)).exponent(u)
        np.testing.assert_allclose(value, cgmy_exponent(u, 1, 4, 10, Y), rtol=3e-5)
    for alpha in (0.1, 0.7, 1.0, 1.5):
        value = jl.LevyProcess(formula(G=0, M=0, Y=alpha)).exponent(u)
        scale = jl.Stable(alpha, 1.0, 1.0).to_scipy()["scale"]
        np.testing.assert_allclose(value, -((scale * u) ** alpha), rtol=3e-5)
    # With one heavy side and no mean, the light side's jumps above size 1 are not compensated.
    value = jl.LevyProcess(formula(M=0, Y=0.7)).exponent(u)
    parts = jl.Stable(0.7, 0.0, 1.0) + jl.TemperedStable(1.0, 0.0, 4.0, 1.0, 0.7, 0.7)
    np.testing.assert_allclose(value, jl.LevyProcess(parts).exponent(u), rtol=3e-5)


@pytest.mark.slow
def test_named_peak_is_found_and_a_changed_closure_is_noticed(float64):
    rate = 0.5

    def density(z):
        return jnp.exp(-jnp.abs(z)) + rate * jax.scipy.stats.norm.pdf(z / 2, 25.0, 1e-7) / 2

    nu = jl.Density(density, peaks=[50.0], resolution=0.01)
    np.testing.assert_allclose(nu.moment(2), 4 + 0.5 * 2500, rtol=1e-6)
    rate = 2.0
    np.testing.assert_allclose(nu.moment(2), 4 + 2 * 2500, rtol=1e-6)


@pytest.mark.slow
def test_simulated_law_and_its_gradient_match_cgmy():
    def mean_cosine(p, key):
        C, G, M, Y = p  # A closure over traced values, where the other tests have leaves.
        nu = jl.Density(lambda z: C * jnp.exp(-jnp.where(z > 0, M, -G) * z) / abs(z) ** (1 + Y))
        values = jl.increments(jl.LevyProcess(nu), 1.0, steps=2, paths=4096, key=key).sum(axis=1)
        return jnp.cos(values).mean()

    def exact(p):
        return np.exp(cgmy_exponent(1.0, *p)).real

    estimate = jax.jit(jax.value_and_grad(mean_cosine))
    for p in np.array([[1, 4, 10, 1.5], [0.1, 4, 10, 1.9], [10, 2, 3, -0.5]]):
        values, gradients = zip(*(estimate(p, jax.random.key(i)) for i in range(16)), strict=True)
        assert_mean(values, exact(p), sigmas=5.5)
        expected = [(exact(p + h) - exact(p - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
        assert_mean(gradients, expected, sigmas=5.5)


class NeuralDensity(eqx.Module):
    net: eqx.nn.MLP

    def __call__(self, z):
        return jnp.exp(self.net(z) - 2 * jnp.abs(z)) / jnp.abs(z) ** 1.5


@pytest.mark.slow
def test_neural_density_is_calibrated_through_simulation():
    def draw(nu, key, paths):
        return jl.increments(jl.LevyProcess(nu), 1.0, steps=1, paths=paths, key=key)[:, 0]

    truth = jl.CGMY(C=2.0, G=2.0, M=6.0, Y=0.5)
    observed = draw(truth, jax.random.key(0), 20_000)
    net = eqx.nn.MLP("scalar", "scalar", 8, 1, activation=jnp.tanh, key=jax.random.key(1))
    start = jl.Density(NeuralDensity(net), resolution=1e-2, max_modes=1)

    def loss(nu, key):
        return jl.losses.characteristic_distance(draw(nu, key, 4096), observed)

    fit = jl.calibrate(loss, start, key=jax.random.key(2), steps=150, progress=False)
    assert not fit.stopped
    u = np.linspace(0.25, 4, 16)
    target = np.exp(cgmy_exponent(u, 2.0, 2.0, 6.0, 0.5))
    z = np.geomspace(1e-8, 40, 4000)[:, None] * [-1, 1]

    def gap(nu):
        mass = np.vectorize(float)(jax.vmap(jax.vmap(nu.fn))(z)) * np.abs(z) * np.log(z[1] / z[0])
        w = 1j * u[:, None, None] * z
        return np.abs(np.exp(np.sum((np.expm1(w) - w) * mass, axis=(1, 2))) - target).max()

    assert gap(start) > 0.08
    assert gap(fit.model) < 0.025
