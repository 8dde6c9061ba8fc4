"""Errors name the argument and the value, whether it is concrete or traced."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlevy as jl

KEY = jax.random.key(0)
BROWNIAN = jl.LevyProcess(volatility=1)
SDE = jl.SDE(jl.Constant(1), BROWNIAN)


def run(sde=SDE, x0=0, t1=1, **options):
    return jl.simulate(sde, x0, t1, **{"steps": 4, "paths": 3, "key": KEY} | options).xs


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jl.Merton(-1, 0, 1), "Merton.rate .* -1"),
        (lambda: jl.Merton(1, np.nan, 1), "Merton.mean .* nan"),
        (lambda: jl.Merton(1, 0, 0), "Merton.std .*Atoms"),
        (lambda: jl.Merton("1", 0, 1), "Merton.rate .* '1'"),
        (lambda: jl.Merton([1, 2], 0, 1).moment(2), "Merton.rate must be a scalar.*vmap"),
        (lambda: jl.Kou(1, 1.5, 1, 1), r"Kou.p_up .* 1\.5"),
        (lambda: jl.CGMY(1, 5, 5, 2), "CGMY.Y .* below 2"),
        (lambda: jl.NIG(1, -1, 1), "NIG.beta .* -1"),
        (lambda: jl.NIG(1, 0, -2), "NIG.delta .* -2"),
        (lambda: jl.Meixner(1, 4, 1), "Meixner.b"),
        (lambda: jl.Atoms([1, 2], [1]), "one rate for each size"),
        (lambda: jl.Atoms([1, 0], [1, 1]), "Atoms.sizes"),
        (lambda: jl.Atoms([1, 2], [1, -3]), "Atoms.rates .* -3"),
        (lambda: jl.Atoms([1], [1]).tail_mass(-1), "eps .* -1"),
        (lambda: jl.LevyProcess(volatility=-1), "volatility"),
        (lambda: jl.LevyProcess(0.2), "measure must be"),
        (lambda: jl.SDE(1.0, BROWNIAN), "sigma .*Constant"),
        (lambda: jl.SDE(jl.Constant(1), jl.Merton(1, 0, 1)), r"LevyProcess\(measure\)"),
        (lambda: jl.Independent([BROWNIAN]), "unpack"),
        (lambda: jl.CommonFactors(np.eye(2), jl.Independent(BROWNIAN)), "loadings"),
        (lambda: jl.GaussianSmallJumps(-0.1), r"cutoff .* -0\.1"),
        (lambda: jl.GaussianSmallJumps(0.1, max_jumps=2.5), "max_jumps"),
        (lambda: jl.DropSmallJumps(None), "cutoff"),
        (lambda: jl.Spline([0, 2, 1], [1, 1, 1]), "knots must increase, got 2 and then 1"),
        (lambda: jl.Surface([0, 1], [0], [[1, 1]]), "Surface.values"),
        (lambda: run(t1=-1), "t1 >= t0.*t1=-1"),
        (lambda: run(t1=np.inf), "t1=inf"),
        (lambda: run(x0=np.nan), "x0 .* nan"),
        (lambda: run(steps=0), "steps .* 0"),
        (lambda: run(steps=2.5), r"steps .* 2\.5"),
        (lambda: run(paths=0), "paths .* 0"),
        (lambda: run(key=0), "key must be"),
        (lambda: run(key=jax.random.split(KEY)), "one key"),
        (lambda: run(scheme="euler"), "scheme"),
        (lambda: run(mesh=2), "mesh"),
        (lambda: run(track=[jl.Maximum()]), "track"),
        (lambda: run(save_at="all"), "save_at .* 'all'"),
        (lambda: run(save_at=0.5), "save_at .* shape"),
        (lambda: run(save_at=[0.5, 0.2]), r"sorted, got 0\.5 before 0\.2"),
        (lambda: run(save_at=[0.5, 1.01]), r"save_at must lie .* 1\.01"),
        (lambda: run(jl.SDE(lambda t, x: jnp.ones(2), BROWNIAN)), r"sigma.*shape \(2,\)"),
        (lambda: run(jl.SDE(lambda t, x: None, BROWNIAN)), "sigma.*None"),
        (lambda: run(jl.SDE(SDE.sigma, BROWNIAN, lambda t, x: x[None])), r"drift.*shape \(1,\)"),
        (lambda: run(paths=10**9, steps=10**4, save_at="steps"), r"40,008\.0 GB.*save_at.*track"),
        (lambda: jl.increments(BROWNIAN, 1, steps=10**5, paths=10**8, key=KEY), "GB"),
        (lambda: jl.euler(SDE, 0, [0, 1], [1, 2]), "euler takes one path"),
        (lambda: jl.euler(SDE, 0, [0, 2, 1], [1, 2]), "sorted, got 2 before 1"),
        (lambda: run(eqx.tree_at(lambda s: s.driver.volatility, SDE, -2.0)), "volatility .* -2"),
    ],
)
def test_concrete(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def with_volatility(volatility):
    return run(jl.SDE(SDE.sigma, jl.LevyProcess(None, 0, volatility))).var()


def with_rate(rate):
    return run(jl.SDE(jl.Constant(1), jl.LevyProcess(jl.Atoms([1], rate[None]))))


@pytest.mark.parametrize(
    ("function", "value", "message"),
    [
        (with_rate, np.nan, "Atoms.rates .* nan"),
        (jax.vmap(lambda b: jl.NIG(2, b, 1).tail_mass(1)), [1.0, 3.0], "NIG.beta .* 3"),
        (lambda t1: run(t1=t1), -1.0, "t1 >= t0.*t1=-1"),
        (lambda ts: run(save_at=ts), [0.5, 0.2], "save_at must be sorted"),
        (
            jax.grad(with_volatility),
            -1.0,
            "volatility",
        ),
        (
            lambda s: jl.LevyProcess(jl.CGMY(1, 5, 5, 0.5)).cumulant(s),
            6.0,
            "exponential moment .* s=6",
        ),
    ],
)
def test_traced(function, value, message):
    with pytest.raises(Exception, match=message):
        jax.jit(function)(jnp.array(value)).block_until_ready()
