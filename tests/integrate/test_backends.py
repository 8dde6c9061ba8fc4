"""Every built-in part runs on the kernel, and agrees with XLA path by path."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import CASES
from jax.flatten_util import ravel_pytree

import jaxlevy as jl

KEY = jax.random.key(21)


def merton():
    return jl.LevyProcess(jl.Merton(5.0, -0.1, 0.15), 0.1, 0.2)


def brownian():
    return jl.LevyProcess(volatility=0.4)


def trackers():
    passages = {"hit": jl.FirstPassage(1.2), "smooth": jl.SmoothPassage(1.2, 0.1)}
    return {"high": jl.Maximum(), "low": jl.Minimum(), "mean": jl.Average(), **passages}


def coefficients():
    surface = jl.Surface([0, 1], [0, 1, 2], [[0.5, 0.3, 0.4], [0.2, 0.6, 0.1]])
    sigmas = jl.Spline([0, 1, 2], [0.5, 1, 0.7]), surface, jl.Power(0.3, 1.2), jl.Neural(4, key=KEY)
    return jl.EquationSum(*(jl.SDE(sigma, brownian()) for sigma in sigmas))


def factors():
    driver = jl.CommonFactors(
        [[1, 0.5, 0], [0.3, 1, 1]], jl.Independent(merton(), brownian(), merton())
    )
    return jl.SDE(jl.Diagonal(jl.Affine(0.2, 0.5)), driver)


def bates():
    jumps = jl.Jumps(jl.Merton(2.0, -0.1, 0.15), lambda t, x, z: jnp.array([z, 0.0]))
    return jl.Heston(2.0, 0.04, 0.6, -0.7) + jumps


def self_exciting():
    measure = jl.CGMY(0.5, 4.0, 6.0, 0.7)
    small = jl.Jumps(measure, lambda t, x, z, marks: z * (1 + marks[0] / 4), None, True, marks=1)
    events = jl.Jumps(jl.Atoms([0.5], [2.0]), rate=lambda t, x: 1 + x**2 / (1 + x**2))
    return jl.Drift(jl.Affine(0.0, -1.0)) + events + small


def nig():
    return jl.SDE(jl.Affine(1.0, 0.1), jl.LevyProcess(jl.NIG(15.0, -5.0, 0.5)))


def affine():
    return jl.SDE(jl.Affine(1.0, 0.1), merton(), jl.Constant(0.1))


# Each has an equation, and options.
MODELS = {
    "trackers": lambda: (affine(), {"track": trackers(), "steps": 301, "save_at": [0.3, 0.31]}),
    "coefficients": lambda: (coefficients(), {"save_at": "steps"}),
    "factors": lambda: (factors(), {"x0": [1.0, 2.0], "steps": None, "grid": [0, 0.1, 0.5, 1]}),
    "CIR": lambda: (jl.CIR(2.0, 0.5, 0.4), {"x0": jl.PerPath(np.linspace(0.5, 1, 203))}),
    "Heston and Jumps": lambda: (bates(), {"x0": [0.0, 0.04], "save_at": [0.3, 1.0]}),
    "rates and marks": lambda: (self_exciting(), {}),
    "JumpAdapted": lambda: (affine(), {"solver": jl.JumpAdapted(), "track": trackers()}),
    "Sobol": lambda: (affine(), {"source": jl.Sobol(4)}),
    "Sobol in time order": lambda: (affine(), {"source": jl.Sobol(4), "solver": jl.JumpAdapted()}),
    "a band": lambda: (nig(), {"scheme": jl.DropSmallJumps(1e-3)}),
    "tabulated": lambda: (nig(), {"scheme": jl.TabulatedIncrements()}),
}


def by_path(sde, x0=1.0, **options):
    """A row of all that each path gives. The first passage is last, since it has no derivative."""
    paths = jl.simulate(sde, x0, 1.0, **({"steps": 8, "paths": 203, "key": KEY} | options))
    hit = jnp.minimum(paths.tracked.pop("hit", jnp.ones(203)), 2)
    return jax.vmap(lambda *row: ravel_pytree(row)[0])(paths.final, paths.xs, paths.tracked), hit


def on_both(function):
    results = []
    for name in ("kernel", "xla"):
        with jl.backend(name):
            results.append(jax.tree.map(np.asarray, function()))
    return results


def assert_same_paths(ours, theirs):
    """In float32, rounding may move a jump across the end of a step on the odd path."""
    single = ours.dtype == np.float32
    close = np.isclose(ours, theirs, *(2 * [2e-4 if single else 1e-9])).reshape(203, -1).all(1)
    assert np.sum(~close) <= single and np.std(ours) > 0


@pytest.mark.parametrize(
    "name", [n if n == "CIR" else pytest.param(n, marks=pytest.mark.slow) for n in MODELS]
)
def test_values_and_gradients(name, dtype):
    sde, options = MODELS[name]()
    weights = np.random.default_rng(0).normal(size=203).astype(dtype)

    def loss(sde):
        rows, hit = by_path(sde, **options)
        return weights @ jnp.sin(rows).mean(axis=1), jnp.column_stack([rows, hit])

    (ours, our_paths), (theirs, their_paths) = on_both(
        lambda: eqx.filter_grad(loss, has_aux=True)(sde)
    )
    assert our_paths.dtype == dtype
    assert_same_paths(our_paths, their_paths)
    ours, theirs = (ravel_pytree(gradient)[0] for gradient in (ours, theirs))
    tolerance = (1e-3 if dtype == np.float32 else 1e-8) * np.abs(theirs).max()
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trackers", "rates and marks"])
def test_forward_mode(name, float64):
    sde, options = MODELS[name]()
    options.get("track", {}).pop("hit", None)
    direction = jax.tree.map(jnp.ones_like, eqx.filter(sde, eqx.is_inexact_array))
    slopes = on_both(
        lambda: eqx.filter_jvp(lambda s: by_path(s, **options)[0], (sde,), (direction,))[1]
    )
    assert_same_paths(*slopes)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_measure(name):
    driver = jl.LevyProcess(CASES[name].build())
    assert_same_paths(*on_both(lambda: jl.increments(driver, 1.0, steps=4, paths=203, key=KEY)))


@pytest.mark.slow
def test_one_long_path(dtype):
    def ends(sigma):
        sde = jl.SDE(sigma, merton(), jl.Affine(0.0, -1.0))
        xs = jl.simulate(sde, 1.0, 1.0, steps=70_001, key=KEY, save_at="steps").xs
        return xs[-1], xs

    sigma = jl.Spline([-1.0, 0.0, 0.5, 2.0], [0.5, 1.0, 0.7, 0.9])
    ours, theirs = on_both(lambda: ravel_pytree(jax.grad(ends, has_aux=True)(sigma))[0])
    np.testing.assert_allclose(ours, theirs, atol=2e-3 if dtype == np.float32 else 1e-9)


def test_a_primitive_that_the_kernel_lacks_goes_to_xla():
    def final():
        sde = jl.Drift(lambda t, x: jnp.fft.fft(x).real)
        return jl.simulate(sde, [1.0, 2.0], 1.0, steps=1, key=KEY).final

    assert final().tolist() == [4, 1]
    with jl.backend("kernel"), pytest.raises(ValueError, match=r"fft|complex64"):
        final()
