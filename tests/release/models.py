"""The objects that the release saved, built as a user builds them.

The pickles name this module, its classes and its functions, so none of those can move.
"""

import dataclasses
import functools
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlevy as jl
from jaxlevy import analysis, finance

from . import FIXTURES


class Gamma(jl.AbstractDensity):
    shape: jax.Array
    rate: jax.Array

    def density(self, z):
        size = jnp.abs(z)
        return jnp.where(z > 0, self.shape * jnp.exp(-self.rate * size) / size, 0)


class StepsAbove(jl.AbstractTracker):
    level: jax.Array

    def init(self, t, x):
        return jnp.zeros_like(x)

    def update(self, state, t, x):
        return state + (x > self.level)


class Laplace(eqx.Module):
    decay: jax.Array

    def __call__(self, z):
        return jnp.exp(-self.decay * jnp.abs(z))


def square(t, x):
    return x**2


def final_square(solution):
    return solution.final**2


def merton():
    return jl.Merton(3.0, -0.1, 0.2)


def process():
    return jl.LevyProcess(merton(), 0.05, 0.3)


def independent():
    return jl.Independent(process(), jl.LevyProcess(jl.Kou(2.0, 0.4, 9.0, 7.0), -0.2, 0.1))


def sde():
    return jl.SDE(jl.Constant(0.5), process(), jl.Constant(0.25))


def curve():
    return finance.Curve([0.5, 2.0], [0.02, 0.03])


def smiles():
    return finance.Smiles([0.5, 1.0], [0.1, 0.2], [[0.3, 0.21, 0.25], [0.28, 0.22, 0.24]])


def local_levy():
    options = dict(rates=curve(), dividends=0.01, steps=8, grid=(0.25, 0.5))
    return finance.LocalLevy(100.0, smiles(), process(), **options)


def estimate(value):
    return jl.Estimate(jnp.array(value), jnp.array(value / 64), jnp.array(value / 128))


def quotes():
    columns = [90.0, 110.0], [0.5, 1.0], [0.25, 0.2], [0.02, 0.03], [0.01, 0.015]
    return finance.Quotes(100.0, *map(np.array, columns))


def solution():
    brownian = jl.SDE(jl.Constant(0.5), jl.LevyProcess(volatility=1.0))
    options = dict(save_at="steps", track={"high": jl.Maximum(), "mean": jl.Average()})
    return jl.simulate(brownian, 1.0, 1.0, steps=2, paths=3, key=jax.random.key(0), **options)


def fit():
    def loss(model, key):
        return (model.rate - 2) ** 2 + model.mean**2 + (model.std - 0.3) ** 2

    return jl.calibrate(loss, merton(), key=jax.random.key(0), steps=3, progress=False)


def expectation(**accuracy):
    return jl.expectation(final_square, sde(), 1.0, 1.0, key=jax.random.key(0), **accuracy)


def saved(archive, name):
    with zipfile.ZipFile(FIXTURES / archive) as files:
        return files.read(name)


def unpickle(name):
    return pickle.loads(saved("pickles.zip", name))


@functools.cache
def replanned():
    """The released plan, run again. Unlike `rmse`, it fixes the shapes of the levels."""
    return expectation(plan=unpickle("Estimate:adaptive").plan)


# The part of a name before a colon is the class. Values within one object all differ, so that
# leaves which change places are noticed.
MODELS = {
    "Atoms": lambda: jl.Atoms([-0.5, 0.25], [1.0, 2.0]),
    "CGMY": lambda: jl.CGMY(1.0, 5.0, 6.0, 1.5),
    "Density": lambda: jl.Density(Laplace(jnp.array(4.0)), resolution=0.01, peaks=[0.5]),
    "Kou": lambda: jl.Kou(2.0, 0.4, 9.0, 7.0),
    "Meixner": lambda: jl.Meixner(0.3, -0.5, 2.0),
    "Merton": merton,
    "NIG": lambda: jl.NIG(5.0, -1.0, 0.5),
    # As an optimiser leaves it. The release pickles this one, though not a newly built one.
    "NIG:mapped": lambda: jax.tree.map(lambda leaf: leaf / 2, jl.NIG(5.0, -1.0, 0.5)),
    "Stable": lambda: jl.Stable(1.5, 0.2, 0.3),
    "Sum": lambda: merton() + jl.CGMY(1.0, 5.0, 6.0, 1.5),
    "TemperedStable": lambda: jl.TemperedStable(1.0, 2.0, 5.0, 6.0, 0.5, 1.25),
    "TruncatedStable": lambda: jl.TruncatedStable(1.5, 0.2, 0.3, 2.0),
    "VarianceGamma": lambda: jl.VarianceGamma(0.2, 0.3, -0.1),
    "AbstractDensity:subclass": lambda: Gamma(jnp.array(2.0), jnp.array(3.0), max_modes=1),
    "LevyProcess": process,
    "Independent": independent,
    "CommonFactors": lambda: jl.CommonFactors([[1.0, 0.5], [0.25, 0.75]], independent()),
    "SDE": sde,
    "SDE:of_price": lambda: local_levy().sde(),
    "Affine": lambda: jl.Affine(0.5, -2.0),
    "Constant": lambda: jl.Constant([0.5, 1.5]),
    "Neural": lambda: jl.Neural(3, 1, key=jax.random.key(0), state_shape=(2,), positive=False),
    "Power": lambda: jl.Power(0.3, 0.5),
    "Spline": lambda: jl.Spline([0.0, 1.0, 3.0], [0.2, 0.4, 0.3]),
    "Surface": lambda: jl.Surface([0.0, 1.0], [-1.0, 2.0], [[0.1, 0.2], [0.3, 0.4]]),
    "DropSmallJumps": lambda: jl.DropSmallJumps(0.01, 12),
    "GaussianSmallJumps": lambda: jl.GaussianSmallJumps(0.02, 24),
    "GaussianSmallJumps:default": lambda: jl.GaussianSmallJumps(),
    "TabulatedIncrements": lambda: jl.TabulatedIncrements(512),
    "Average": lambda: jl.Average(jl.Affine(0.5, -2.0), include_start=False),
    "FirstPassage": lambda: jl.FirstPassage(1.5),
    "Maximum": lambda: jl.Maximum(square),
    "Minimum": lambda: jl.Minimum(jl.Power(0.3, 0.5)),
    "SmoothPassage": lambda: jl.SmoothPassage(1.5, 0.05),
    "AbstractTracker:subclass": lambda: StepsAbove(jnp.array(1.5)),
    "Solution": solution,
    "Estimate": lambda: estimate(1.5),
    "Estimate:planned": replanned,
    "Fit": fit,
    "Fit:constructed": lambda: jl.Fit(merton(), jnp.array([2.0, 1.0]), "It was interrupted."),
    "finance.Asian": lambda: finance.Asian(95.0, 0.5, dates=4, include_spot=True),
    "finance.Barrier": lambda: finance.Barrier(95.0, 0.5, level=120.0, kind="up-and-in", dates=4),
    "finance.Digital": lambda: finance.Digital(105.0, 2.0, call=False),
    "finance.European": lambda: finance.European([90.0, 110.0], 1.0),
    "finance.Lookback": lambda: finance.Lookback(95.0, 0.5, call=False, dates=6),
    "finance.Curve": curve,
    "finance.Smiles": smiles,
    "finance.LocalLevy": local_levy,
    "finance.Quotes": quotes,
    "finance.Greeks": lambda: finance.Greeks(*map(estimate, (8.0, 0.6, 0.02, 39.0, 50.0))),
    "analysis.BrownianBound": lambda: analysis.BrownianBound(0.25, 12, 6.0),
    "analysis.Coupled": lambda: analysis.Coupled(jnp.array([[0.1, 0.2]]), jnp.array([[0.3, 0.4]])),
    "analysis.ErrorTerms": lambda: analysis.ErrorTerms(*map(estimate, (0.1, 0.3, 0.5))),
    "analysis.Plan": lambda: analysis.Plan(64, 0.01, 0.125, 300.0),
}


def contents(value, path=()):
    """`(path, value)` for all that a user can read from `value`, in JSON's types."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        if isinstance(value, eqx.nn.MLP | eqx.nn.Linear):  # The rest is Equinox's business.
            names = [name for name in names if name in ("layers", "weight", "bias")]
        steps = [name for name in names if not name.startswith("_")]
    elif isinstance(value, dict):
        steps = list(value)
    elif isinstance(value, tuple) and value:
        steps = getattr(value, "_fields", range(len(value)))
    else:
        yield ".".join(map(str, path)), plain(value)
        return
    for step in steps:
        yield from contents(follow(value, str(step)), (*path, step))


def follow(value, path):
    for step in path.split("."):
        if isinstance(value, dict):
            value = value[step]
        else:
            value = value[int(step)] if step.isdigit() else getattr(value, step)
    return value


def plain(value):
    if value is None or isinstance(value, str):
        return value
    return np.asarray(value).tolist() if not hasattr(value, "__name__") else value.__name__
