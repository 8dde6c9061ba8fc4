"""Inside NumPyro, Optimistix and Flax NNX."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.optimize
from flax import nnx
from scipy.stats import lognorm, norm, norminvgauss

import jaxlevy as jl

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "bayesian.py"))
TS, XS = EXAMPLE["observe"]()


def exact_log_likelihood(alpha, beta):
    mean = beta / np.sqrt(alpha**2 - beta**2)
    return norminvgauss.logpdf(np.diff(XS)[:, None] + mean, alpha, beta).sum(axis=0)


@pytest.mark.optimised
def test_nuts_finds_the_posterior():
    grid = np.meshgrid(np.linspace(0.5, 6, 70), np.linspace(-1, 5, 70))
    alpha, beta = (axis[abs(grid[1]) < grid[0]] for axis in grid)
    logs = exact_log_likelihood(alpha, beta) + lognorm.logpdf(alpha, 1, scale=np.e)
    logs += norm.logpdf(beta, 0, 2)
    weights = np.exp(logs - logs.max())
    samples = EXAMPLE["sample"](TS, XS).get_samples()
    for name, values in dict(alpha=alpha, beta=beta).items():
        mean, deviation = (
            np.average(values, weights=weights),
            np.cov(values, aweights=weights) ** 0.5,
        )
        # The 400 draws are worth more than 100 independent ones.
        assert abs(samples[name].mean() - mean) < 0.4 * deviation
        assert abs(samples[name].std() / deviation - 1) < 0.3


@pytest.mark.slow
def test_bfgs_steps_back_from_a_bad_trial_point():
    def loss(y, _):
        sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.NIG(y[0], y[1], 1.0)))
        return -jl.log_likelihood(sde, TS, XS, throw=False)

    start = jnp.array([4.0, 0.0])
    first_trial = start - jax.jit(jax.grad(loss))(start, None)
    assert abs(first_trial[1]) > first_trial[0]
    found = optimistix.minimise(loss, optimistix.BFGS(1e-4, 1e-4), start).value
    best = scipy.optimize.fmin(lambda y: -exact_log_likelihood(*y)[0], [2, 1], disp=False)
    np.testing.assert_allclose(found, best, rtol=0.02)


class Scale(nnx.Module):
    def __init__(self):
        self.value = nnx.Param(jnp.float32(1))

    def sigma(self, t, x):
        return self.value[...] + 0 * x

    __call__ = sigma


@pytest.mark.parametrize(
    "as_sigma", [lambda net: net, lambda net: net.sigma], ids=["module", "method"]
)
def test_an_nnx_module_is_read_afresh_and_has_a_gradient(as_sigma):
    def end(net):
        sde = jl.SDE(as_sigma(net), jl.LevyProcess(drift=2.0))
        return jl.simulate(sde, 0.0, 1.0, steps=2, key=jax.random.key(0)).final

    def around_an_update(net):
        before = end(net)
        net.value[...] *= 3
        return jnp.stack([before, end(net)])

    net = Scale()
    assert around_an_update(net).tolist() == [2, 6]
    assert nnx.jit(around_an_update)(net).tolist() == [6, 18]
    assert nnx.grad(end)(net)["value"][...] == 2
