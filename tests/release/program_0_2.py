"""A user's program, written for 0.2.0 from its manual. It must go on running as it stands.

It has a term, solvers and a tracker of its own, which the pickles name, so none of those can move.
It asserts laws and closed forms only, since the numbers that a key gives may change.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlevy as jl

from .program_0_1 import QuadraticVariation, assert_mean

SCALE, GROWTH, STEPS, PATHS = 0.9, 0.05, 2, 32_768


class Milstein(jl.AbstractEquation):
    scale: jax.Array

    @property
    def drivers(self):
        return (jl.LevyProcess(volatility=1.0),)

    @property
    def is_linear_in_noise(self):
        return False

    def change(self, t, x, dt, noise):
        [dw] = noise
        return x * (self.scale * dw + self.scale**2 * (dw**2 - dt) / 2)


class Tamed(jl.AbstractSolver):
    strength: jax.Array

    def step(self, equation, t, x, dt, noise):
        pull = equation.change(t, x, dt, [jnp.zeros_like(dz) for dz in noise])
        shock = equation.change(t, x, 0 * dt, noise)
        return x + pull / (1 + self.strength * jnp.abs(pull)) + shock


class Exponential(jl.AbstractSolver):
    """Exact for a linear drift, however the time is divided."""

    def step(self, equation, t, x, dt, noise):
        return x * jnp.exp(equation.change(t, x, dt, noise) / x)


class Drawdown(jl.AbstractTracker):
    def init(self, t, x):
        return x, jnp.zeros_like(x)

    def update(self, state, t, x):
        peak, worst = state
        return jnp.maximum(peak, x), jnp.maximum(worst, 1 - x / peak)

    def result(self, state):
        return state[1]


def simulate(sde, x0, seed, steps=STEPS, paths=PATHS, **options):
    key = jax.random.key(seed)
    return jl.simulate(sde, x0, 1.0, steps=steps, paths=paths, key=key, **options)


def growth():
    return Milstein(jnp.array(SCALE)) + jl.Drift(lambda t, x: GROWTH * x)


def second_moment_of_a_step(h=1 / STEPS):
    return (1 + GROWTH * h) ** 2 + SCALE**2 * h + SCALE**4 * h**2 / 2


def use_own_term_and_tracker():
    solution = simulate(growth(), 1.0, 0, save_at="steps", track={"drawdown": Drawdown()})
    xs = np.asarray(solution.xs)
    assert xs.shape == (PATHS, STEPS + 1) and np.all(solution.ok)
    assert_mean(solution.final, (1 + GROWTH / STEPS) ** STEPS)
    assert_mean(solution.final**2, second_moment_of_a_step() ** STEPS)
    # Without Milstein's correction, one path in ten would fall below 0.
    assert xs.min() > 0
    falls = 1 - xs / np.maximum.accumulate(xs, axis=1)
    np.testing.assert_allclose(solution.tracked["drawdown"], falls.max(axis=1), atol=1e-5)


def differentiate_own_term():
    def second_moment(sde, key):
        return jnp.mean(jl.simulate(sde, 1.0, 1.0, steps=STEPS, paths=4096, key=key).final ** 2)

    gradient, sde, h = eqx.filter_jit(eqx.filter_grad(second_moment)), growth(), 1 / STEPS
    batches = [gradient(sde, key) for key in jax.random.split(jax.random.key(1), 32)]
    slope = STEPS * second_moment_of_a_step() ** (STEPS - 1) * 2 * (SCALE * h + SCALE**3 * h**2)
    assert_mean([g.parts[0].scale for g in batches], slope)


def use_own_solver():
    pull, noise = 6.0, jl.SDE(jl.Constant(0.5), jl.LevyProcess(jl.Merton(3.0, 0.0, 0.2), 0.0, 1.0))
    final = simulate(
        jl.Drift(lambda t, x: pull) + noise, 1.0, 2, solver=Tamed(jnp.array(2.0))
    ).final
    mean = 1 + pull / (1 + 2 * pull / STEPS)
    assert_mean(final, mean)
    assert_mean((final - mean) ** 2, 0.5**2 * (1 + 3.0 * 0.2**2))


def use_own_solver_with_jumps():
    jumps = jl.Jumps(jl.Atoms([0.25], [2.0]), size=lambda t, x, z: x * z)
    final = simulate(jl.Drift(lambda t, x: -1.5 * x) + jumps, 1.0, 3, solver=Exponential()).final
    counts = (np.log(final) + 1.5) / np.log(1.25)
    np.testing.assert_allclose(counts, np.round(counts), atol=1e-3)
    assert_mean(counts, 2.0)
    assert_mean(np.round(counts) == 0, np.exp(-2.0))


def track_each_jump():
    rate, size = 3.0, 0.5
    # The drift undoes the compensation, so the path moves by its jumps alone.
    sde = jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Atoms([size], [rate]), drift=rate * size))
    options = dict(solver=jl.JumpAdapted(), track={"variation": QuadraticVariation()})
    solution = simulate(sde, 0.0, 4, **options)
    np.testing.assert_allclose(solution.tracked["variation"], size * solution.final, atol=1e-4)
    assert_mean(solution.final, rate * size)


def estimate_from_many_starts_and_sobol_points():
    starts = jnp.linspace(0.5, 1.5, 4096)
    solution = simulate(growth(), jl.PerPath(starts), 5, paths=4096, source=jl.Sobol())
    estimate = jl.estimate(lambda path: path.final, solution)
    assert solution.copies == 16 and 0 < estimate.stderr < 0.05
    assert abs(estimate.value - (1 + GROWTH / STEPS) ** STEPS) < 5 * estimate.stderr


PARTS = [
    use_own_term_and_tracker,
    differentiate_own_term,
    use_own_solver,
    use_own_solver_with_jumps,
    track_each_jump,
    estimate_from_many_starts_and_sobol_points,
]
