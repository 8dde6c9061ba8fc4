"""The ready coefficients, and saving models."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import CASES
from scipy.interpolate import RegularGridInterpolator

import jaxlevy as jl


def test_spline_reproduces_a_parabola_inside_and_is_constant_outside():
    knots = np.array([0.0, 0.5, 2.0, 2.5, 4.0])
    spline, x = jl.Spline(knots, knots**2), np.linspace(0.5, 2.5, 9)
    np.testing.assert_allclose(spline(0, x), x**2, rtol=1e-5)
    np.testing.assert_allclose(spline(0, np.array([-3, 0, 4, 9])), [0, 0, 16, 16], atol=1e-6)
    assert jl.Spline([1], [7])(0, 3.0) == 7


def test_surface_is_bilinear():
    rng = np.random.default_rng(0)
    times, states, values = [0.0, 1.0, 3.0], [-1.0, 0.0, 0.5, 2.0], rng.random((3, 4))
    t, x = rng.uniform(-1, 4, 50), rng.uniform(-2, 3, 50)
    expected = RegularGridInterpolator((times, states), values)((t.clip(0, 3), x.clip(-1, 2)))
    np.testing.assert_allclose(jl.Surface(times, states, values)(t, x), expected, rtol=1e-5)


def test_power_has_a_finite_gradient_at_zero():
    gradient = jax.grad(lambda power, x: power(0, x).sum(), (0, 1))(
        jl.Power(2, 0.5), jnp.array([0.0, -4.0])
    )
    np.testing.assert_allclose(
        np.hstack(jax.tree.leaves(gradient)), [2, 4 * np.log(4), 0, -0.5], rtol=1e-6
    )


def test_neural_shapes():
    matrix = jl.Neural(key=jax.random.key(0), state_shape=(2,), out_shape=(2, 3))
    assert matrix(0.0, jnp.ones(2)).shape == (2, 3) and (matrix(0.0, jnp.ones(2)) > 0).all()
    with pytest.raises(ValueError, match="state_shape"):
        matrix(0.0, 1.0)


@pytest.mark.parametrize("name", CASES)
def test_a_model_survives_saving_and_loading(name, dtype):
    sigma = jl.Neural(3, 1, key=jax.random.key(0))
    sde = jl.SDE(sigma, jl.LevyProcess(CASES[name].build(), 1, 2), jl.Spline([0, 1], [2, 3]))
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, sde)
    file.seek(0)
    blank = jax.tree.map(lambda leaf: leaf * 0 if eqx.is_array(leaf) else leaf, sde)
    assert not eqx.tree_equal(blank, sde)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(file, blank), sde)


@pytest.mark.parametrize(
    ("model", "stored"),
    [
        (lambda: jl.LevyProcess(jl.Merton(1, 2, 3), 4, 5), [1, 2, 3, 4, 5]),
        (lambda: jl.Kou(1, 0.5, 3, 4) + jl.Atoms([5], [6]), [1, 0.5, 3, 4, 5, 6]),
        (lambda: jl.CGMY(4, 3, 2, 1) + jl.NIG(7, 6, 5), [4, 3, 2, 1, 7, 6, 5]),
        (lambda: jl.TemperedStable(6, 5, 4, 3, 1, 0), [6, 5, 4, 3, 1, 0]),
        (lambda: jl.TruncatedStable(1, 2, 3, 4) + jl.Stable(1, 5, 6), [1, 2, 3, 4, 1, 5, 6]),
        (lambda: jl.VarianceGamma(1, 2, 3) + jl.Meixner(4, 0, 5), [1, 2, 3, 4, 0, 5]),
        (lambda: jl.SDE(jl.Power(1, 2), jl.LevyProcess(None, 3, 4), jl.Affine(5, 6)), range(1, 7)),
        (lambda: (jl.Spline([1], [2]), jl.Surface([3], [4], [[5]]), jl.Constant(6)), range(1, 7)),
        (lambda: jl.CommonFactors([[1]], jl.Independent(jl.LevyProcess(None, 2, 3))), [1, 2, 3]),
    ],
)
def test_the_stored_format_is_the_parameters_in_order(model, stored):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, model())
    file.seek(0)
    assert [np.load(file).item() for _ in stored] == list(stored) and not file.read()
