"""The objects that the releases saved, built as a user builds them.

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

from . import FIXTURES, program_0_2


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


def scaled(t, x, z, marks):
    return x * z * marks[0]


def bell(x):
    return -(x**2)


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


def fit(start=None):
    def loss(model, key):
        return (model.rate - 2) ** 2 + model.mean**2 + (model.std - 0.3) ** 2

    return jl.calibrate(loss, start or merton(), key=jax.random.key(0), steps=3, progress=False)


def expectation(**accuracy):
    return jl.expectation(final_square, sde(), 1.0, 1.0, key=jax.random.key(0), **accuracy)


def jumps():
    return jl.Jumps(merton(), scaled, jl.Affine(0.5, 2.0), compensated=True, marks=1)


def branches():
    sign, weight, scale, inner, outer = jnp.array([[1.0], [2.0], [0.5], [-0.25], [3.0]])
    return jl.Branches(sign, weight, scale, jnp.array([[-4.0, 0.0, 4.0]]), inner, outer, bell, (0,))


def sobol_solution():
    """Of a state that is a dictionary, on an uneven grid."""
    brownian = jl.SDE(lambda t, x: x, jl.LevyProcess(volatility=0.5))
    options = dict(grid=[0.0, 0.25, 1.0], save_at=[0.25], source=jl.Sobol(2))
    return jl.simulate(
        brownian, {"a": 1.0, "b": 2.0}, 1.0, paths=4, key=jax.random.key(0), **options
    )


def chain():
    spreads = np.array([0.24, 0.19]), np.array([0.26, 0.21])
    return finance.Chain(quotes(), *spreads, {"crossed": [3, 7]}, ("The spot is from parity.",))


def surface_fit():
    strikes, vols, key = [90, 95, 100, 105, 110], [0.24, 0.22, 0.2, 0.19, 0.185], jax.random.key(0)
    return finance.fit_surface(
        100.0, strikes, 0.25, vols, rates=0.04, key=key, paths=2**14, steps=4
    )


def saved(release, archive, name):
    with zipfile.ZipFile(FIXTURES / release / archive) as files:
        return files.read(name)


def unpickle(release, name):
    return pickle.loads(saved(release, "pickles.zip", name))


@functools.cache
def replanned(release):
    """The released plan, run again. Unlike `rmse`, it fixes the shapes of the levels."""
    return expectation(plan=unpickle(release, "Estimate:adaptive").plan)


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
    # As an optimiser leaves it. Release 0.1.0 pickles this one, though not a newly built one.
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
    "Estimate:planned": lambda: replanned("0.1.0"),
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
    # Since 0.2.0.
    "Branches": branches,
    "Drift": lambda: jl.Drift(jl.Affine(0.5, -2.0)),
    "Jumps": jumps,
    "Jumps:default": lambda: jl.Jumps(jl.Atoms([1.0], [2.0])),
    "CIR": lambda: jl.CIR(2.0, 0.04, 0.3),
    "Heston": lambda: jl.Heston(2.0, 0.04, 0.3, -0.7),
    "EquationSum": lambda: sde() + jl.Drift(square) + jumps(),
    "AbstractEquation:subclass": lambda: program_0_2.Milstein(jnp.array(0.3)),
    "Diagonal": lambda: jl.Diagonal(jl.Power(0.3, 0.5)),
    "Neural:relu": lambda: jl.Neural(2, 1, key=jax.random.key(1), activation=jax.nn.relu),
    "Euler": jl.Euler,
    "JumpAdapted": jl.JumpAdapted,
    "AbstractSolver:subclass": lambda: program_0_2.Tamed(jnp.array(2.0)),
    "DropSmallJumps:ramp": lambda: jl.DropSmallJumps(0.01, ramp=True),
    "GaussianSmallJumps:ramp": lambda: jl.GaussianSmallJumps(0.02, ramp=True),
    "PerPath": lambda: jl.PerPath({"a": jnp.array([1.0, 2.0]), "b": jnp.array([3.0, 4.0])}),
    "Sobol": lambda: jl.Sobol(8),
    "Solution:sobol": sobol_solution,
    "finance.Smiles:widening": lambda: finance.Smiles(
        [0.5, 1.0], [0.1, 0.2], [[0.3, 0.21, 0.25], [0.28, 0.22, 0.24]], widening=True
    ),
    "finance.SurfaceFit": lambda: finance.SurfaceFit(
        local_levy(), jnp.array([2.0, 1.0]), None, jnp.array([0.25, 0.2]), 0.01, 0.5, (1,)
    ),
}

# These have no template for their leaves: they are not pytrees, or random numbers set their shapes.
PICKLED_ONLY = {
    "Estimate:adaptive": lambda: expectation(rmse=0.05),
    "AccuracyError": lambda: jl.AccuracyError("The budget ran out.", estimate(1.5)),
    "finance.Chain": chain,
    "finance.SurfaceFit:fitted": surface_fit,
}


def contents(value, path=()):
    """`(path, value)` for all that a user can read from `value`, in JSON's types."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        if isinstance(value, eqx.nn.MLP | eqx.nn.Linear):  # The rest is Equinox's business.
            names = [name for name in names if name in ("layers", "weight", "bias")]
        steps = [name for name in names if not name.startswith("_")]
    elif isinstance(value, Exception):
        steps = ["args", *vars(value)]
    elif isinstance(value, dict) and value:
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
    if value is None or isinstance(value, str | dict):
        return value
    return np.asarray(value).tolist() if not hasattr(value, "__name__") else value.__name__
