"""With `throw=False`, a bad trial point can be rejected: nothing raises, or calls Python."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxlevy as jl
from jaxlevy import finance

KEY, BROWNIAN = jax.random.key(0), jl.LevyProcess(volatility=1.0)


def paths(sde, x0=0.3, t1=1.0, **options):
    return jl.simulate(sde, x0, t1, **dict(steps=16, key=KEY, throw=False) | options)


def nig(beta):
    return jl.LevyProcess(jl.NIG(2.0, beta, 1.0))


def atoms(rate):
    return jl.LevyProcess(jl.Atoms([-0.1], rate[None]), volatility=0.2)


def with_a_passage_time(c):
    track = {"time": jl.FirstPassage(1.0)}
    ends = lambda c: paths(jl.SDE(jl.Constant(c), BROWNIAN), track=track).final  # noqa: E731
    return jax.jvp(ends, (c,), (1.0,))[0]


# A function of one parameter, a good value, a bad one, and what the bad one gives.
CASES = {
    "simulate": (lambda r: paths(jl.SDE(jl.Constant(1), atoms(r))).final, 1, -1, np.nan),
    "ok": (lambda v: paths(jl.SDE(jl.Constant(1), jl.LevyProcess(None, 0, v))).ok, 1, -1, False),
    "t1": (lambda t1: paths(jl.Drift(lambda t, x: 1.0), t1=t1).ok, 1, -1, False),
    "save_at": (lambda t: paths(jl.SDE(jl.Constant(1), BROWNIAN), save_at=[t]).ok, 0.3, 2, False),
    "a check in sigma": (
        lambda sigma: paths(finance.LocalLevy(1, sigma, nig(0.0)).sde()).ok,
        *(1, 3, False),
    ),
    "a tracker's check": (with_a_passage_time, 1, np.nan, np.nan),
    "increments": (
        lambda v: jl.increments(jl.LevyProcess(None, 0, v), 1, steps=2, key=KEY, throw=False),
        *(1, -1, np.nan),
    ),
    "log_likelihood": (
        lambda b: jl.log_likelihood(jl.SDE(jl.Constant(1), nig(b)), [0, 1], [0, 0.3], throw=False),
        *(0.5, 2, -np.inf),
    ),
    "no density": (
        lambda c: jl.log_likelihood(jl.SDE(jl.Constant(c), BROWNIAN), [0, 1], [0, 1], throw=False),
        *(1, 0, -np.inf),
    ),
    "implied_vol": (lambda p: finance.implied_vol(p, 100, 100, 1, throw=False), 8, 101, np.nan),
    "fourier_price": (
        lambda s: finance.fourier_price(finance.LocalLevy(100, s, nig(0.0)), 90, 1, throw=False),
        *(1, 3, np.nan),
    ),
    "a model's implied_vol": (
        lambda spot: finance.LocalLevy(spot, 0.2, BROWNIAN).implied_vol(
            1, 1, paths=64, key=KEY, throw=False
        ),
        *(1, -1, np.nan),
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_bad_point_is_marked_and_the_program_can_be_exported(name):
    function, good, bad, marked = CASES[name]
    values = np.array([good, bad], np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(function)))(values)
    assert "callback" not in exported.mlir_module().split("#loc")[0]
    sound, failed = exported.call(values)
    assert np.all(sound if marked is False else np.isfinite(sound))
    np.testing.assert_array_equal(failed, marked)


def test_outside_jit_a_bad_model_is_marked_and_bad_times_still_raise():
    sde = eqx.tree_at(lambda sde: sde.driver.volatility, jl.SDE(jl.Constant(1), BROWNIAN), -1.0)
    assert not paths(sde).ok and np.isnan(paths(sde).final)
    assert jl.log_likelihood(sde, [0, 1], [0, 1], throw=False) == -np.inf
    with pytest.raises(ValueError, match="t1 >= t0"):
        paths(sde, t1=-1.0)
    with pytest.raises(ValueError, match="ts must increase"):
        jl.log_likelihood(sde, [1, 0], [0, 1], throw=False)
    starts = jl.PerPath([0.0, np.nan])
    assert paths(jl.SDE(jl.Constant(1), BROWNIAN), starts).ok.tolist() == [True, False]


@pytest.mark.slow
def test_only_the_bad_entries_are_nan_and_they_touch_no_gradient():
    def vols(spot):
        return finance.implied_vol([8.0, 101.0, np.nan], spot, 100, 1, throw=False)

    def prices(sigma):
        model = finance.LocalLevy(100, sigma, BROWNIAN)
        return finance.fourier_price(model, [100, -1, 100], [1, 1, np.nan], throw=False)

    d = scipy.stats.norm.ppf(0.54)
    vega = 100 * scipy.stats.norm.pdf(d)
    for function, at, value, slope in [
        (vols, 100.0, 2 * d, -0.54 / vega),
        (prices, 2 * d, 8, vega),
    ]:
        np.testing.assert_allclose(function(at), [value, np.nan, np.nan], rtol=1e-4)
        total = lambda x, function=function: jnp.nansum(function(x))  # noqa: E731
        np.testing.assert_allclose(jax.grad(total)(at), slope, rtol=1e-4)


def root_paths(c, x0, **options):
    return paths(jl.SDE(lambda t, x: c * jnp.sqrt(x), BROWNIAN), x0, **options)


def masked(solution):
    values = solution.final**2 + solution.xs.sum(-1) + sum(solution.tracked.values())
    return jnp.where(solution.ok, values, 0).sum(), solution.ok.mean()


@pytest.mark.parametrize(
    "run",
    [
        lambda c, x0: root_paths(c, x0, paths=200, save_at=[0.4], track={"high": jl.Maximum()}),
        lambda c, x0: root_paths(c, jl.PerPath(x0 + jnp.linspace(-0.5, 1, 50))),
        lambda c, x0: jax.vmap(lambda key: root_paths(c, x0, key=key))(jax.random.split(KEY, 50)),
    ],
    ids=["paths", "starts", "vmap"],
)
@pytest.mark.slow
def test_failed_paths_touch_no_gradient(run):
    def both_modes(*x):
        def total(*x):
            return masked(run(*x))

        return [mode(total, (0, 1), has_aux=True)(*x) for mode in (jax.grad, jax.jacfwd)]

    (reverse, share), (forward, _) = jax.jit(both_modes)(0.8, 0.3)
    assert 0.1 < share < 0.9
    np.testing.assert_allclose(reverse, forward, rtol=1e-3, equal_nan=False)


def test_the_gradient_over_sound_paths_is_that_of_eulers_recursion():
    noise = jl.increments(BROWNIAN, 1.0, steps=16, paths=200, key=KEY)[
        root_paths(0.8, 0.3, paths=200).ok
    ]

    def by_hand(c):
        step = lambda x, dz: (x + c * jnp.sqrt(x) * dz, None)  # noqa: E731
        return jax.lax.scan(step, jnp.full(len(noise), 0.3), noise.T)[0].sum()

    found = jax.grad(lambda c: jnp.nansum(root_paths(c, 0.3, paths=200).final))(0.8)
    np.testing.assert_allclose(found, jax.grad(by_hand)(0.8), rtol=1e-3)


@pytest.mark.slow
def test_a_bad_model_in_a_batch_touches_no_shared_gradient():
    def total(shared, rates):
        def end(rate):
            driver = jl.LevyProcess(jl.Atoms(shared[None], rate[None]))
            return paths(jl.SDE(jl.Constant(shared), driver), paths=8).final

        return jnp.nansum(jax.vmap(end)(rates))

    slope = jax.jit(jax.grad(total))
    twice, beside_a_bad_one = (slope(0.5, jnp.array([3.0, rate])) for rate in (3.0, np.nan))
    np.testing.assert_allclose(beside_a_bad_one, twice / 2, rtol=1e-5, equal_nan=False)


def test_a_function_that_was_traced_without_throw_still_raises_on_its_own():
    cumulant = jax.jit(nig(0.0).cumulant.__call__)
    assert not paths(jl.Drift(lambda t, x: cumulant(x)), 3.0).ok
    with pytest.raises(Exception, match="exponential moment"):
        cumulant(jnp.float32(3)).block_until_ready()


@pytest.mark.slow
def test_the_persistent_cache_takes_the_program(tmp_path):
    script = f"""
import jax, jaxlevy as jl
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

@jax.jit
def trial(rate):
    sde = jl.SDE(jl.Constant(1), jl.LevyProcess(jl.Merton(rate, 0, 0.1)))
    return jl.simulate(sde, 0, 1, steps=4, paths=8, key=jax.random.key(0), throw=False).final

trial(1.0).block_until_ready()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert list(tmp_path.glob("jit_trial-*"))
