"""The benchmarks' models in jaxlevy. Release 0.2.0 must be able to import this file."""

import math

import jax.numpy as jnp
import parameters as p

import jaxlevy as jl


def merton(law=p.MERTON):
    return jl.LevyProcess(jl.Merton(law.rate, law.mean, law.std), volatility=law.volatility)


def cgmy():
    return jl.LevyProcess(jl.CGMY(p.CGMY_SCALE, p.CGMY_DECAY, p.CGMY_DECAY, p.CGMY_INDEX))


def variance_gamma():
    return jl.LevyProcess(jl.VarianceGamma(p.CLOCKED_VOLATILITY, p.NU, p.THETA), drift=p.THETA)


def nig():
    variance = p.CLOCKED_VOLATILITY**2
    beta = p.THETA / variance
    alpha, delta = math.sqrt(beta**2 + 1 / (p.NU * variance)), math.sqrt(variance / p.NU)
    return jl.LevyProcess(jl.NIG(alpha, beta, delta), drift=p.THETA)


def assets(count):
    return jl.SDE(jl.Diagonal(p.sigma), jl.Independent(*map(merton, p.assets(count))))


def bates():
    """The array `(log price, variance)`, with full truncation of a negative variance."""
    speed, mean, volatility, correlation = p.BATES_VARIANCE
    shared, own = volatility * correlation, volatility * math.sqrt(1 - correlation**2)

    def sigma(t, x):
        root = jnp.sqrt(jnp.maximum(x[1], 0))
        return jnp.array([[root, 0.0, 1.0], [shared * root, own * root, 0.0]])

    def drift(t, x):
        variance = jnp.maximum(x[1], 0)
        return jnp.array([p.BATES_DRIFT - variance / 2, speed * (mean - variance)])

    brownian = jl.LevyProcess(volatility=1.0)
    return jl.SDE(sigma, jl.Independent(brownian, brownian, merton(p.BATES_JUMPS)), drift)


def bates_by_terms():
    """The same model as a sum of terms, with Andersen's step."""
    rate, mean, std, _ = p.BATES_JUMPS
    drift = jl.Drift(lambda t, x: jnp.array([p.BATES_DRIFT - rate * mean, 0.0]))
    jumps = jl.Jumps(jl.Merton(rate, mean, std), size=lambda t, x, z: jnp.array([z, 0.0]))
    return jl.Heston(*p.BATES_VARIANCE) + drift + jumps


def hawkes(base, excitement, decay):
    """The array `(count, rate)`."""
    return jl.Drift(lambda t, x: jnp.array([0.0, decay * (base - x[1])])) + jl.Jumps(
        jl.Atoms([1.0], [1.0]),
        size=lambda t, x, z: jnp.array([z, excitement * z]),
        rate=lambda t, x: x[1],
    )


def sir():
    """The array `(susceptible, infected)`."""

    def reaction(change, rate):
        return jl.Jumps(jl.Atoms([1.0], [1.0]), lambda t, x, z: z * jnp.array(change), rate)

    infection = reaction([-1.0, 1.0], lambda t, x: p.SIR_INFECTION * x[0] * x[1])
    return infection + reaction([0.0, -1.0], lambda t, x: p.SIR_RECOVERY * x[1])


def ring(count):
    """Particles that hop round `count` sites, with a `Jumps` term for each site."""

    def hop(site):
        change = jnp.zeros(count).at[site].add(-1).at[(site + 1) % count].add(1)
        measure = jl.Atoms([1.0], [1 + site / count])
        return jl.Jumps(measure, size=lambda t, x, z: z * change, rate=lambda t, x: x[site])

    return jl.EquationSum(*map(hop, range(count)))
