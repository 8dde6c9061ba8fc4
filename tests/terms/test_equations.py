"""Starts for each path, pytree states, sums, diagonals, and solvers and measures of one's own."""

import io
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from statistics_helpers import assert_characteristic, assert_mean

import jaxlevy as jl

KEY = jax.random.key(12)
BROWNIAN = jl.LevyProcess(volatility=0.3)
JUMPS = jl.LevyProcess(jl.Atoms([0.2], [3.0]))
GROWTH = jl.SDE(jl.Affine(0, 1), BROWNIAN)


def assert_same(ours, expected, **tolerances):
    assert jax.tree.structure(ours) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, **({"rtol": 1e-4, "atol": 1e-5} | tolerances))


@pytest.mark.slow
def test_each_path_leaves_from_its_own_start():
    # The equation is linear, so a path is its start times the path from 1.
    starts, options = np.linspace(0.5, 2, 3001), dict(steps=200, key=KEY, save_at=[0, 0.123, 1])
    unit = jl.simulate(GROWTH, 1, 1, paths=3001, **options)
    own = jl.simulate(GROWTH, jl.PerPath(starts), 1, **options)
    assert_same(own.xs, starts[:, None] * unit.xs)

    def total(starts):
        return jl.simulate(GROWTH, jl.PerPath(starts), 1, paths=3001, **options).final.sum()

    assert_same(jax.grad(total)(starts), unit.final)


class Market(NamedTuple):
    price: jax.Array
    factors: jax.Array


def market(pull=1.5):
    """One equation, on a pytree and on an array."""
    driver = jl.Independent(BROWNIAN, JUMPS)

    def sigma(t, x):
        return Market(jnp.array([x.factors[0], 1.0]) * x.price, 0.5 * jnp.eye(2))

    def drift(t, x):
        return Market(0, pull * (1 - x.factors))

    def flat(function):
        def on_array(t, x):
            first, rest = function(t, Market(x[0], x[1:]))
            return jnp.concatenate([jnp.asarray(first, x.dtype)[None], rest])

        return on_array

    return jl.SDE(sigma, driver, drift), jl.SDE(flat(sigma), driver, flat(drift))


def as_market(array):
    return Market(array[..., 0], array[..., 1:])


@pytest.mark.slow
def test_a_pytree_moves_as_the_array_of_its_entries(dtype):
    on_tree, on_array = market()
    track = {"high": jl.Maximum(), "mean": jl.Average()}
    options = dict(grid=[0, 0.2, 0.7, 1], paths=40, key=KEY, save_at=[0.5, 1], track=track)
    tree = jl.simulate(on_tree, Market(1, [0.5, 2]), 1, **options)
    array = jl.simulate(on_array, [1, 0.5, 2], 1, **options)
    assert tree.final.price.dtype == dtype and tree.xs.factors.shape == (40, 2, 2)
    assert_same((tree.final, tree.xs), (as_market(array.final), as_market(array.xs)))
    assert_same(tree.tracked, jax.tree.map(as_market, array.tracked))
    assert "final.price mean" in repr(tree)


@pytest.mark.slow
def test_everything_at_once_on_a_mesh_with_gradients():
    def results(mesh):
        def loss(pull, starts):
            sde = market(pull)[0] + jl.Drift(jl.Affine(0, -0.1))
            low = jl.Minimum(lambda t, x: x.price)
            options = dict(key=KEY, save_at=[0.5], track={"low": low}, mesh=mesh, solver=jl.Euler())
            found = jl.simulate(sde, jl.PerPath(starts), 1, grid=[0, 0.2, 0.7, 1], **options)
            return found.xs.price.var() + found.tracked["low"].mean(), found

        starts = Market(jnp.linspace(1, 2, 101), jnp.ones((101, 2)))
        return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(1.5, starts)

    assert_same(results(jax.make_mesh((3,), ("paths",))), results(None))


def test_lists_and_tuples_that_have_an_arrays_form_are_arrays():
    def final(x0):
        return jl.simulate(jl.Drift(jl.Constant(1)), x0, 1, steps=1, key=KEY).final

    assert final((1, 2)).tolist() == final([1.0, jnp.array(2.0)]).tolist() == [2, 3]
    assert_same(final((1, [2, 3])), (2, np.array([3, 4])))
    assert_same(final({"a": 1, "b": (2, 3)}), {"a": 2, "b": np.array([3, 4])})


@pytest.mark.slow
def test_the_parts_of_a_sum_are_independent_even_if_they_are_one_object(dtype):
    part = jl.SDE(jl.Constant(1), jl.LevyProcess(jl.Atoms([0.2], [3.0]), volatility=0.3))
    sde = part + jl.Drift(jl.Constant(0.4)) + part
    assert len(sde.parts) == 3
    xs = jl.simulate(sde, 0, 1, steps=3, paths=100_000, key=KEY, save_at=[0.5, 1]).xs
    u = np.array([1.0, 3.0])
    for x, t in zip(xs.T, (0.5, 1), strict=True):
        assert_characteristic(x, u, np.exp(t * (2 * part.driver.exponent(u) + 0.4j * u)))


def test_euler_takes_one_array_for_each_driver():
    sde = GROWTH + jl.SDE(jl.Constant(2), JUMPS) + jl.Drift(lambda t, x: t)
    path = jl.euler(sde, 1, [1, 2, 4], ([0.5, -1], [0.25, 0]))
    assert path.tolist() == [1, 3, 4]
    assert jl.euler(jl.Drift(lambda t, x: x), {"a": 1}, [0, 1, 3], ())["a"].tolist() == [1, 2, 6]


@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.slow
def test_diagonal_is_the_diagonal_matrix(count):
    processes = [jl.LevyProcess(jl.Atoms([0.1], [1.0 + i]), 0, 0.1 * i) for i in range(count - 1)]
    driver, scales = jl.Independent(processes[0], BROWNIAN, *processes[1:]), jnp.arange(count) / 9
    options = dict(steps=4, paths=20_000, key=KEY)
    final = jl.simulate(
        jl.SDE(jl.Diagonal(lambda t, x: scales * x), driver), np.ones(count), 1, **options
    ).final
    noise = np.asarray(jl.increments(driver, 1, **options))
    assert_same(final, np.prod(1 + np.asarray(scales) * noise, axis=1))
    variances = [0.01, 0.09] + [0.01 * (1 + i + i * i) for i in range(1, count - 1)]
    assert_mean(noise.sum(axis=1) ** 2, variances)
    assert_mean(noise[:, 0, 1:] * noise[:, 0, :-1], 0)


class Heun(jl.AbstractSolver):
    """The drift by the trapezoidal rule."""

    def step(self, equation, t, x, dt, noise):
        silence = [jnp.zeros_like(dz) for dz in noise]
        guess = x + equation.change(t, x, dt, noise)
        before, after = (
            equation.change(t, x, dt, silence),
            equation.change(t + dt, guess, dt, silence),
        )
        return guess + (after - before) / 2


def test_a_solver_of_ones_own():
    def final(rate):
        sde = jl.Drift(jl.Affine(0, rate)) + jl.SDE(jl.Constant(0), BROWNIAN)
        return jl.simulate(sde, 1, 1, steps=4, key=KEY, solver=Heun()).final

    def exact(rate):
        return (1 + rate / 4 + rate**2 / 32) ** 4

    assert_same(jax.value_and_grad(final)(0.7), jax.value_and_grad(exact)(0.7))


class Exponential(jl.AbstractMeasure):
    """Upward jumps with an exponential law of mean `size`."""

    rate: jax.Array
    size: jax.Array

    def branches(self):
        return jl.Branches(
            sign=jnp.ones(1),
            weight=self.rate[None],
            scale=self.size[None],
            edges=jnp.append(jnp.linspace(-30, 0, 61), jnp.log(jnp.arange(2.0, 90)))[None],
            inner_index=-jnp.ones(1),
            outer_index=jnp.full(1, jnp.inf),
            log_shape=lambda x: x - jnp.exp(x),
            family=(0,),
        )

    def strip(self):
        return -jnp.inf, 1 / self.size


def test_a_measure_of_ones_own():
    measure = Exponential(jnp.array(3.0), jnp.array(0.2))
    assert measure.tail_mass(0.4) == pytest.approx(3 * np.exp(-2), rel=1e-4)
    total = jl.increments(jl.LevyProcess(measure), 1, steps=1, paths=50_000, key=KEY)
    u = np.array([1.0, 5.0])
    assert_characteristic(total, u, np.exp(3 * (1 / (1 - 0.2j * u) - 1 - 0.2j * u)))


@pytest.mark.slow
def test_expectation_of_a_sum_on_a_pytree_with_a_solver():
    sde = jl.SDE(jl.Diagonal(jl.Affine(0, 1)), jl.Independent(BROWNIAN, JUMPS))
    sde += jl.Drift(lambda t, x: {"a": 0.5 * x["a"], "b": -x["b"]})

    def fn(path):
        return path.final["a"] ** 2 + path.final["b"] ** 2

    estimate = jl.expectation(fn, sde, {"a": 1, "b": 2}, 1, rmse=0.01, key=KEY, solver=jl.Euler())
    assert abs(estimate.value - np.exp(1.09) - 4 * np.exp(-1.88)) < 0.035


def test_expectation_of_a_drift_alone_by_a_solver_of_ones_own(float64):
    sde = jl.Drift(jl.Affine(0, 1))
    estimate = jl.expectation(lambda p: p.final, sde, 1, 1, rmse=1e-4, key=KEY, solver=Heun())
    steps = estimate.plan.steps[-1]
    assert estimate.value == pytest.approx((1 + 1 / steps + 0.5 / steps**2) ** steps, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["dropped", "tabulated"])
def test_expectation_under_a_scheme(scheme):
    measure = jl.CGMY(0.3, 5, 5, 1.5)
    variance = float(measure.moment(2) - (scheme == "dropped") * measure.small_moment(2, 0.05))
    scheme = jl.DropSmallJumps(0.05) if scheme == "dropped" else jl.TabulatedIncrements()
    sde = jl.SDE(jl.Affine(0, 1), jl.LevyProcess(measure))
    options = dict(key=KEY, scheme=scheme)
    estimate = jl.expectation(lambda path: path.final**2, sde, 1, 1, rmse=0.01, **options)
    assert abs(estimate.value - np.exp(variance)) < 0.035
    again = jl.expectation(lambda path: path.final**2, sde, 1, 1, plan=estimate.plan, **options)
    assert again.value == pytest.approx(estimate.value, rel=1e-4)


def test_likelihood_of_a_sum_on_a_pytree():
    ts, a, b = np.array([0, 0.5, 2.5]), np.array([1, 1.2, 0.7]), np.array([0, -1, 0.5])
    sde = jl.SDE(lambda t, x: {"a": x["a"], "b": 0}, BROWNIAN) + jl.Drift(jl.Affine(0, -0.5))
    sde += jl.SDE(lambda t, x: {"a": 0, "b": 2}, BROWNIAN)
    dt = np.diff(ts)
    expected = scipy.stats.norm.logpdf(np.diff(a), -0.5 * a[:-1] * dt, 0.3 * a[:-1] * dt**0.5).sum()
    expected += scipy.stats.norm.logpdf(np.diff(b), -0.5 * b[:-1] * dt, 0.6 * dt**0.5).sum()
    assert jl.log_likelihood(sde, ts, {"a": a, "b": b}) == pytest.approx(expected, rel=1e-5)
    diagonal = jl.SDE(
        jl.Diagonal(lambda t, x: jnp.array([x[0], 2])),
        jl.Independent(BROWNIAN, BROWNIAN),
        jl.Affine(0, -0.5),
    )
    assert jl.log_likelihood(diagonal, ts, np.stack([a, b], 1)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("rate", [None, pytest.param(4.0, marks=pytest.mark.slow)])
def test_likelihood_of_several_drivers_on_one_entry(rate):
    ts, xs = np.array([0, 0.1, 0.3, 0.35]), np.array([1, 1.2, 0.7, 0.72])
    other = jl.LevyProcess(rate and jl.Merton(rate, -0.1, 0.15), drift=0.2, volatility=0.1)
    sde = GROWTH + jl.SDE(jl.Constant(-2), other)
    dt, counts, mean_count = np.diff(ts), np.arange(30)[:, None], (rate or 0) * np.diff(ts)
    means = -2 * (0.2 * dt - 0.1 * (counts - mean_count))
    variances = (0.09 * xs[:-1] ** 2 + 0.04) * dt + 4 * 0.0225 * counts
    terms = scipy.stats.poisson.pmf(counts, mean_count)
    terms = terms * scipy.stats.norm.pdf(np.diff(xs), means, np.sqrt(variances))
    assert jl.log_likelihood(sde, ts, xs) == pytest.approx(np.log(terms.sum(0)).sum(), abs=1e-4)


def test_the_new_equations_are_saved_as_their_parameters_in_order():
    driver = jl.Independent(jl.LevyProcess(None, 2, 3))
    sde = jl.SDE(jl.Diagonal(jl.Constant(1)), driver) + jl.Drift(jl.Affine(4, 5))
    model, file = (sde, jl.PerPath([6]), jl.Euler()), io.BytesIO()
    eqx.tree_serialise_leaves(file, model)
    file.seek(0)
    assert [np.load(file).item() for _ in range(6)] == [1, 2, 3, 4, 5, 6] and not file.read()
    assert eqx.tree_equal(pickle.loads(pickle.dumps(model)), model)


def run(sde=GROWTH, x0=1, **options):
    return jl.simulate(sde, x0, 1, steps=2, key=KEY, **options)


PAIR = {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: run(x0=jl.PerPath([1, 2, 3]), paths=4), "x0 holds 3 starts, and paths=4"),
        (lambda: jl.PerPath(1.0), "leading axis"),
        (lambda: jl.PerPath({"a": [1, 2], "b": [1]}), r"the same in every leaf.*\(2,\), \(1,\)"),
        (lambda: run(x0=jl.PerPath([1, np.nan])), "x0 must be finite, got nan"),
        (lambda: run(x0={"a": 1, "b": np.inf}), r"x0\['b'\] must be finite, got inf"),
        (lambda: run(x0={"a": "one"}), r"x0\['a'\] must be a real number"),
        (lambda: run(x0={}), "x0 must be"),
        (lambda: run(jl.SDE(lambda t, x: x["a"], BROWNIAN), PAIR), "sigma.*structure.*one array"),
        (lambda: run(jl.Drift(lambda t, x: {"a": 1}), PAIR), "drift.*structure.*'b'"),
        (lambda: run(jl.Drift(lambda t, x: PAIR)), "drift.*structure.*one array, got .*'a'"),
        (lambda: run(jl.Drift(lambda t, x: {"a": 1, "b": [1, 2]}), PAIR), r"\(2,\) at \['b'\]"),
        (lambda: run(jl.SDE(jl.Diagonal(jl.Constant(1)), BROWNIAN), [1, 2]), "Diagonal needs"),
        (lambda: run(x0=PAIR, track={"hit": jl.FirstPassage(1)}), "Choose it with of="),
        (lambda: run(solver="euler"), "solver must be"),
        (lambda: run(BROWNIAN), "sde must be"),
        (lambda: jl.Drift(1.0), "Drift.fn .*Constant"),
        (lambda: jl.log_likelihood(jl.Drift(jl.Constant(1)), [0, 1], [0, 1]), "Got 0"),
        (lambda: jl.analysis.brownian_equation(GROWTH + GROWTH), "sde must be one SDE"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
