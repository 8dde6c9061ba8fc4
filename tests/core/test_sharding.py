"""Entry points on arrays that the user has sharded give what they give on one device."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding

import jaxlevy as jl
from jaxlevy import finance

KEY, VALUES = jax.random.key(0), np.array([1.0, 2.0], np.float32)
BROWNIAN = jl.LevyProcess(volatility=0.3)
TS, XS = np.arange(4.0), np.array([0.0, 0.3, -0.1, 0.2])


class Laplace(eqx.Module):
    rate: jax.Array

    def __call__(self, z):
        return self.rate * jnp.exp(-5 * jnp.abs(z))


def atoms(a):
    return jl.LevyProcess(jl.Atoms([-0.1], a[None]), volatility=0.3)


def paths(sde, x0=1.0, t1=1.0, **options):
    return jl.simulate(sde, x0, t1, steps=3, paths=8, key=KEY, **options)


def everything_in_simulate(a, b):
    sde = jl.SDE(lambda t, x: a * jnp.cos(b * x), atoms(a * b), jl.Affine(a, b))
    solution = paths(sde, a, save_at=[0.4], track={"high": jl.Maximum()})
    return solution.xs.sum() + solution.tracked["high"].sum()


# Each takes a value that differs between devices, and one that they share.
DIFFERENTIATED = {
    "simulate": everything_in_simulate,
    "shared closure": lambda a, b: paths(
        jl.SDE(lambda t, x: b * jl.Spline([0, 1, 2], [1, 3, 2])(t, x), BROWNIAN), a
    ).final.sum(),
    "own closure": lambda a, b: paths(
        jl.SDE(lambda t, x: jnp.where(x > 1, a, b * x), BROWNIAN)
    ).final.sum(),
    "no throw": lambda a, b: paths(jl.SDE(jl.Power(a, b), BROWNIAN), throw=False).final.sum(),
    "jumps": lambda a, b: paths(
        jl.CIR(a, b, 0.3) + jl.Jumps(jl.Atoms([0.1], [1.0]), rate=lambda t, x: b * x), a
    ).final.sum(),
    "black_scholes": lambda a, b: finance.black_scholes(a, 1.5, b, 0.3),
    "implied_vol": lambda a, b: finance.implied_vol(0.1 * b, a, 2.5, 1.0),
}
EVALUATED = {
    "traced times": lambda a, b: paths(jl.SDE(jl.Constant(b), BROWNIAN), 0, a, save_at=[a / 2]).xs,
    "increments": lambda a, b: jl.increments(atoms(a), b, steps=2, key=KEY),
    "Sobol": lambda a, b: (
        jl.estimate(
            lambda path: path.final, paths(jl.SDE(jl.Constant(b), atoms(a)), source=jl.Sobol(2))
        ).stderr
    ),
    "tabulated": lambda a, b: jl.increments(
        jl.LevyProcess(jl.NIG(5, 0, a)), b, steps=2, key=KEY, scheme=jl.TabulatedIncrements()
    ),
    "euler": lambda a, b: jl.euler(jl.SDE(jl.Affine(a, b), BROWNIAN), a, TS, XS[1:] * a),
    "log_likelihood": lambda a, b: jl.log_likelihood(
        jl.SDE(jl.Constant(b), jl.LevyProcess(jl.CGMY(a, 5, 5, 1.2))), TS, XS * a
    ),
    "greeks": lambda a, b: (
        finance.greeks(
            finance.LocalLevy(a, lambda t, x: a + 0 * x, BROWNIAN, steps=2),
            finance.European(1.5 * b, 1.0, call=False),
            paths=64,
            key=KEY,
        ).vega.value
    ),
    "model's implied_vol": lambda a, b: finance.LocalLevy(b, a, BROWNIAN).implied_vol(
        b, 1.0, paths=64, key=KEY
    ),
    "fourier_price": lambda a, b: finance.fourier_price(finance.LocalLevy(b, 1, atoms(a)), a, 1),
    "measure": lambda a, b: jl.Kou(a, 0.3, 5, 5).tail_mass(0.1 * b) + atoms(a).cumulant(b),
    "sample_jumps": lambda a, b: jl.Kou(1, 0.3, a, 5).sample_jumps(KEY, 0.1 * b, 3),
    "density": lambda a, b: jl.Density(Laplace(a), resolution=0.01).tail_mass(0.1 * b),
    "constant data": lambda a, b: jl.losses.crps(a * b * np.arange(40.0), np.cos(np.arange(40.0))),
    "losses": lambda a, b: sum(
        loss(a * np.sin(np.arange(40.0)), b * a * np.cos(np.arange(40.0)))
        for loss in (jl.losses.crps, jl.losses.moment_distance, jl.losses.characteristic_distance)
    ),
}


def in_shard_map(function):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto,))
    own = lambda a, b: function(a[0], b)[None]  # noqa: E731
    return jax.shard_map(own, mesh=mesh, in_specs=(P("d"), P()), out_specs=P("d")), VALUES


def on_explicit_axes(function):
    placed = jax.device_put(VALUES, NamedSharding(jax.make_mesh((2,), ("d",)), P("d")))
    return jax.vmap(function, (0, None)), placed


def compare(function, transform=lambda function: function):
    expected = jax.jit(transform(jax.vmap(function, (0, None))))(VALUES, 0.9)
    for shard in (in_shard_map, on_explicit_axes):
        sharded, values = shard(function)
        found = jax.jit(transform(sharded))(values, 0.9)
        for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=1e-6)


def with_gradient(function):
    return jax.value_and_grad(lambda a, b: (function(a, b) ** 2).sum(), (0, 1))


def slow_but(names, *quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow_but(DIFFERENTIATED, "shared closure"))
def test_values_and_gradients(name):
    compare(DIFFERENTIATED[name], with_gradient)


@pytest.mark.parametrize("name", slow_but(EVALUATED, "euler"))
def test_values(name):
    compare(EVALUATED[name])


@pytest.mark.slow
def test_a_planned_expectation():
    def estimate(scale, **options):
        sde = jl.SDE(jl.Constant(scale), BROWNIAN)
        return jl.expectation(lambda path: path.final**2, sde, 0.0, 1.0, key=KEY, **options)

    plan = estimate(1.0, rmse=0.1).plan
    compare(lambda a, b: estimate(a * b, plan=plan).value)


def test_closures_that_vary_along_some_axes_of_a_mesh():
    def end(row, column, shared):
        return paths(jl.SDE(lambda t, x: row * shared * x, BROWNIAN), column).final.sum()

    mesh = jax.make_mesh((2, 2), ("r", "c"), axis_types=(AxisType.Auto,) * 2)
    sharded = jax.shard_map(
        lambda row, column, shared: end(row[0], column[0], shared)[None, None],
        mesh=mesh,
        in_specs=(P("r"), P("c"), P()),
        out_specs=P("r", "c"),
    )
    alone = jax.vmap(jax.vmap(end, (None, 0, None)), (0, None, None))
    found, expected = (
        jax.jit(jax.grad(lambda *x, f=f: (f(*x) ** 2).sum(), (0, 1, 2)))(VALUES, VALUES / 3, 0.9)
        for f in (sharded, alone)
    )
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-4)


@pytest.mark.parametrize("shard", [in_shard_map, on_explicit_axes])
def test_errors_still_raise(shard):
    def end(a, b):
        return paths(jl.SDE(jl.Constant(1), jl.LevyProcess(None, 0, b - a))).final

    sharded, values = shard(end)
    with pytest.raises(Exception, match=r"volatility .* -0.5"):
        jax.jit(sharded)(values, 1.5).block_until_ready()


def test_a_density_cannot_close_over_a_value_in_shard_map():
    sharded, values = in_shard_map(lambda a, b: jl.Density(lambda z: b * Laplace(1.0)(z)).moment(a))
    with pytest.raises(ValueError, match="Hold that value in a field"):
        jax.jit(sharded)(values, 1.0)


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_whole_arrays_on_explicit_axes(transform):
    mesh, data = jax.make_mesh((2,), ("d",)), np.array([1.0, 1.3, 0.9, 1.2], np.float32)

    def results(data, mesh):
        sde = jl.SDE(jl.Affine(0, data.mean()), BROWNIAN)
        ends = jl.simulate(sde, jl.PerPath(data), 1, steps=2, key=KEY, mesh=mesh).final
        prices = finance.black_scholes(1.0, data, 1.0, 0.2)
        return ends, prices, jl.losses.crps(ends, data), jl.log_likelihood(sde, TS, data)

    placed = jax.device_put(data, NamedSharding(mesh, P("d")))
    with pytest.raises(ValueError, match="Hold the array in an equinox"):
        paths(jl.SDE(lambda t, x: placed.sum() * x, BROWNIAN), mesh=mesh)
    found = transform(lambda data: results(data, mesh))(placed)
    assert [shard.data.shape for shard in found[0].addressable_shards] == [(2,)] * 2
    for ours, expected in zip(found, results(data, None), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-5)
