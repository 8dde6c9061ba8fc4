"""The posterior of an NIG law from 300 of its moves, by NumPyro's NUTS. Needs `numpyro`."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.stats
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxlevy as jl


def model(ts, xs):
    alpha = numpyro.sample("alpha", dist.LogNormal(1, 1))
    beta = numpyro.sample("beta", dist.Normal(0, 2))
    # NIG needs abs(beta) < alpha. With throw=False any other point has the likelihood 0, and the
    # sampler rejects it.
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.NIG(alpha, beta, delta=1.0)))
    numpyro.factor("path", jl.log_likelihood(sde, ts, xs, throw=False))


def observe(alpha=2.0, beta=1.0, count=300):
    law = scipy.stats.norminvgauss(alpha, beta)
    moves = law.rvs(count, random_state=0) - law.mean()
    return np.arange(count + 1), np.append(0, moves.cumsum())


def sample(ts, xs):
    kernel = NUTS(
        model, dense_mass=True, init_strategy=init_to_value(values=dict(alpha=3.0, beta=0.0))
    )
    chain = MCMC(kernel, num_warmup=200, num_samples=400, progress_bar=False)
    chain.run(jax.random.key(0), ts, xs)
    return chain


if __name__ == "__main__":
    sample(*observe()).print_summary()
