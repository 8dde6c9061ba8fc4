"""Jump processes whose derivatives are known, for `gradients.py` and for the tests.

Each model is a function of its parameters and of `simulate`'s options. It returns the solution and
each path's outcome, or else a price. Its `exact_` twin gives the mean without jaxlevy.
"""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, sparse, special, stats

import jaxlevy as jl
from jaxlevy import finance

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
from affine_truth import call_price, differences, hawkes_moments, heston_transform

# A price hides its paths, so its error comes from the spread between so many batches.
BATCHES = 64


def reaction(change, rate):
    return jl.Jumps(jl.Atoms([1.0], [1.0]), lambda t, x, z: jnp.asarray(change), rate)


def master_equation(states, moves, outcome, start, t):
    """The mean outcome at `t`. `moves(state)` yields `(target, rate)`, kept if in `states`."""
    number = {state: i for i, state in enumerate(states)}
    generator = sparse.lil_array((len(number), len(number)))
    for state, i in number.items():
        for target, rate in moves(state):
            if target in number:
                generator[i, number[target]] += rate
                generator[i, i] -= rate
    outcomes = np.array([outcome(state) for state in number], float)
    return sparse.linalg.expm_multiply(t * generator.tocsr(), outcomes)[number[start]]


def chain(up, down, **options):
    """Whether a chain that starts at 0 is at 1."""
    flips = jl.Jumps(
        jl.Atoms([1.0], [1.0]), lambda t, x, z: 1 - 2 * x, lambda t, x: jnp.where(x < 0.5, up, down)
    )
    solution = jl.simulate(flips, 0.0, 1.5, steps=1, **options)
    return solution, solution.final


def exact_chain(up, down):
    return -up / (up + down) * np.expm1(-1.5 * (up + down))


def extinction(birth, death, **options):
    """Whether a population of 2 has died out."""
    sde = jl.Jumps(jl.Atoms([1.0, -1.0], jnp.array([birth, death])), rate=lambda t, x: x)
    solution = jl.simulate(sde, 2.0, 2.0, steps=1, **options)
    # A comparison with 0 would have the pathwise derivative 0, whatever the simulation does.
    return solution, jnp.maximum(1 - solution.final, 0)


def exact_extinction(birth, death):
    growth = np.exp(2 * (birth - death))
    return (death * (growth - 1) / (birth * growth - death)) ** 2


def sir(infection, recovery, **options):
    """How many of 27 are still susceptible, after 3 were infected."""
    infections = reaction([-1.0, 1.0], lambda t, x: infection * x[0] * x[1])
    recoveries = reaction([0.0, -1.0], lambda t, x: recovery * x[1])
    solution = jl.simulate(infections + recoveries, [27.0, 3.0], 3.0, steps=1, **options)
    return solution, solution.final[:, 0]


def exact_sir(infection, recovery):
    def moves(state):
        s, i = state
        return [((s - 1, i + 1), infection * s * i), ((s, i - 1), recovery * i)]

    states = [state for state in itertools.product(range(28), range(31)) if sum(state) <= 30]
    return master_equation(states, moves, lambda state: state[0], (27, 3), 3.0)


def gene(frequency, size, decay, **options):
    """The count of molecules, which come in geometric bursts with the mean `size`."""
    exponential = jl.Kou(frequency, 1.0, jnp.log1p(1 / size), 1.0)
    bursts = jl.Jumps(exponential, lambda t, x, z: jnp.floor(z))
    sde = bursts + reaction(-1.0, lambda t, x: decay * x)
    solution = jl.simulate(sde, 0.0, 2.0, steps=1, **options)
    return solution, solution.final


def exact_gene(frequency, size, decay):
    return -frequency * size / decay * np.expm1(-2 * decay)


def queue(arrival, service, **options):
    """The length of an M/M/1 queue that starts empty."""
    sde = reaction(1.0, lambda t, x: arrival) + reaction(-1.0, lambda t, x: service * (x > 0))
    solution = jl.simulate(sde, 0.0, 5.0, steps=1, **options)
    return solution, solution.final


def exact_queue(arrival, service):
    return master_equation(range(60), lambda n: [(n + 1, arrival), (n - 1, service)], float, 0, 5.0)


def hawkes(base, excitation, **options):
    """The count of events. The state is `(count, memory)`, and the memory decays at the rate 2."""

    def rate(t, x):
        return jnp.maximum(base + excitation * x[1], 0)

    sde = jl.Drift(lambda t, x: jnp.array([0.0, -2 * x[1]])) + reaction([1.0, 1.0], rate)
    solution = jl.simulate(sde, [0.0, 0.0], 2.0, steps=256, **options)
    return solution, solution.final[:, 0]


def exact_hawkes(base, excitation):
    return hawkes_moments(base, excitation, 2.0, 2.0)[0]


def exact_inhibited(base, excitation):
    """The backward equation of the mean count to come, along the memory's decay."""
    memory, steps = np.linspace(0, 3, 3001), 4000
    dt, to_come = 2.0 / steps, np.zeros_like(memory)
    chance = dt * np.maximum(base + excitation * memory, 0)
    for _ in range(steps):
        later = memory * np.exp(-2 * dt)
        without, after = (np.interp(later + jump, memory, to_come) for jump in (0, 1))
        to_come = without + chance * (1 + after - without)
    return to_come[0]


def regimes(onset, volatility, **options):
    """A call, where the volatility leaves 0.1 at the rate `onset` and returns at the rate 2."""

    def sigma(x):  # The state is `(log price, regime)`.
        return jnp.where(x[1] < 0.5, 0.1, volatility)

    diffusion = jl.SDE(
        lambda t, x: jnp.array([sigma(x), 0.0]),
        jl.LevyProcess(volatility=1.0),
        lambda t, x: jnp.array([-(sigma(x) ** 2) / 2, 0.0]),
    )
    switches = jl.Jumps(
        jl.Atoms([1.0], [1.0]),
        size=lambda t, x, z: jnp.array([0.0, 1 - 2 * x[1]]),
        rate=lambda t, x: jnp.where(x[1] < 0.5, onset, 2.0),
    )
    sde = diffusion + switches
    solution = jl.simulate(sde, [0.0, 0.0], 1.0, steps=1, solver=jl.JumpAdapted(), **options)
    return solution, jnp.maximum(jnp.exp(solution.final[:, 0]) - 1, 0)


def exact_regimes(onset, volatility):
    generator, variances = np.array([[-onset, onset], [2, -2]]), np.diag([0.1, volatility]) ** 2
    return call_price(lambda s: linalg.expm(generator + variances * (s * s - s) / 2)[0].sum(), 1.0)


def default_time(start, mean, **options):
    """Whether a firm has defaulted. The state is `(defaulted, intensity)`, the second a CIR."""
    intensity = jl.CIR([0.0, 1.0], jnp.array([0.0, mean]), [0.0, 0.3])
    sde = intensity + reaction([1.0, 0.0], lambda t, x: x[1] * (1 - x[0]))
    solution = jl.simulate(sde, jnp.array([0.0, start]), 2.0, steps=16, **options)
    return solution, solution.final[:, 0]


def exact_default_time(start, mean):
    """With the intensity held over each step, survival is `exp(-a - b * start)`."""
    dt, a, b = 2.0 / 16, 0.0, 0.0
    scale = -(0.3**2) / 2 * np.expm1(-dt)
    for _ in range(16):
        a += 2 * mean / 0.3**2 * np.log1p(scale * b)
        b = dt + b * np.exp(-dt) / (1 + scale * b)
    return -np.expm1(-a - b * start)


def digital(driver, **options):
    model = finance.LocalLevy(1.0, 1.0, driver)
    return finance.price(model, finance.Digital(0.8, 1.0), **options).value


def merton_digital(rate, mean, **options):
    return digital(jl.LevyProcess(jl.Merton(rate, mean, 0.15), volatility=0.2), **options)


def exact_merton_digital(rate, mean):
    n, drift = np.arange(40), -(0.2**2) / 2 - rate * np.expm1(mean + 0.15**2 / 2)
    above = stats.norm.sf(np.log(0.8), drift + n * mean, np.sqrt(0.2**2 + n * 0.15**2))
    return stats.poisson.pmf(n, rate) @ above


def cgmy_digital(C, G, Y, **options):
    return digital(jl.LevyProcess(jl.CGMY(C, G, 10.0, Y)), **options)


def exact_cgmy_digital(C, G, Y):
    """By Gil-Pelaez's formula."""

    def cumulant(s):
        return C * special.gamma(-Y) * ((10 - s) ** Y - 10**Y + (G + s) ** Y - G**Y)

    def integrand(u):
        return np.exp(cumulant(1j * u) - 1j * u * (cumulant(1) + np.log(0.8))).imag / u

    return 0.5 + integrate.quad(integrand, 0, np.inf, epsabs=1e-12, limit=400)[0] / np.pi


def bates(spot, variance, rate, mean, **options):
    """A call with the strike 1. `rate` and `mean` are those of the jumps."""
    jumps = jl.Jumps(jl.Merton(rate, mean, 0.15), lambda t, x, z: jnp.array([z, 0.0]))
    drift = jl.Drift(lambda t, x: jnp.array([-rate * jnp.expm1(mean + 0.15**2 / 2), 0.0]))
    sde, start = jl.Heston(2.0, 0.04, 0.3, -0.7) + jumps + drift, [jnp.log(spot), variance]
    solution = jl.simulate(sde, jnp.array(start), 1.0, steps=16, **options)
    return solution, jnp.maximum(jnp.exp(solution.final[:, 0]) - 1, 0)


def exact_bates(spot, variance, rate, mean):
    def transform(s):
        jumps = np.expm1(s * mean + (0.15 * s) ** 2 / 2) - s * np.expm1(mean + 0.15**2 / 2)
        return heston_transform(s, 2.0, 0.04, 0.3, -0.7, variance, 1.0) * np.exp(rate * jumps)

    return spot * call_price(transform, 1 / spot)


class Case(NamedTuple):
    model: Callable
    exact: Callable
    parameters: dict[str, float]
    # Enough for errors of about 1% by the score.
    paths: int

    def truth(self):
        """The derivative in each parameter."""
        slopes = differences(lambda p: self.exact(*p), list(self.parameters.values()))
        return dict(zip(self.parameters, slopes, strict=True))

    def terms(self, changed, **options):
        """A term for each path, or one price. Their mean has the estimator's derivative."""
        result = self.model(**self.parameters | changed, **options)
        if not isinstance(result, tuple):
            return result[None]
        weights, outcomes = result[0].weights, result[1].astype(float)
        baseline = jax.lax.stop_gradient(outcomes.mean())
        return baseline + weights * (outcomes - baseline)

    def derivatives(self, names, gradient, paths):
        """For each of these parameters, its estimated derivative and the standard error."""
        batches = BATCHES if self.model in (merton_digital, cgmy_digital) else 1
        options = {"paths": paths // batches, "gradient": gradient}
        slopes = jax.jit(jax.jacfwd(lambda changed, key: self.terms(changed, key=key, **options)))
        at = {name: self.parameters[name] for name in names}
        runs = [slopes(at, key) for key in jax.random.split(jax.random.key(0), batches)]
        samples = {name: np.concatenate([run[name] for run in runs], dtype=float) for name in names}
        return {name: (x.mean(), stats.sem(x)) for name, x in samples.items()}


CASES = {
    "two-state chain": Case(chain, exact_chain, {"up": 1.0, "down": 2.0}, 300_000),
    "extinction": Case(extinction, exact_extinction, {"birth": 1.2, "death": 1.0}, 300_000),
    "SIR": Case(sir, exact_sir, {"infection": 0.08, "recovery": 1.0}, 300_000),
    "gene with bursts": Case(
        gene, exact_gene, {"frequency": 2.0, "size": 4.0, "decay": 1.0}, 300_000
    ),
    "queue": Case(queue, exact_queue, {"arrival": 0.8, "service": 1.0}, 300_000),
    "Hawkes": Case(hawkes, exact_hawkes, {"base": 1.0, "excitation": 1.0}, 300_000),
    "inhibited Hawkes": Case(hawkes, exact_inhibited, {"base": 2.0, "excitation": -3.0}, 300_000),
    "regimes": Case(regimes, exact_regimes, {"onset": 1.0, "volatility": 0.4}, 300_000),
    "default time": Case(default_time, exact_default_time, {"start": 0.1, "mean": 0.2}, 300_000),
    "Merton digital": Case(
        merton_digital, exact_merton_digital, {"rate": 1.0, "mean": -0.2}, 1_000_000
    ),
    "CGMY digital": Case(
        cgmy_digital, exact_cgmy_digital, {"C": 0.5, "G": 4.0, "Y": 0.8}, 8_000_000
    ),
    "Bates call": Case(
        bates, exact_bates, {"spot": 1.0, "variance": 0.04, "rate": 0.5, "mean": -0.2}, 300_000
    ),
}
