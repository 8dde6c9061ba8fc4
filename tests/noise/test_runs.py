"""A law for each run of equal steps gives independent increments with the driver's law."""

import jax
import numpy as np
import pytest
from statistics_helpers import assert_characteristic

import jaxlevy as jl
from jaxlevy.grid import grid_through
from jaxlevy.integrate.batch import Batch, run
from jaxlevy.integrate.prepare import prepare
from jaxlevy.integrate.saving import SavedTimes
from jaxlevy.noise.random.sobol import Points


@pytest.mark.slow
@pytest.mark.parametrize("sobol", [False, True])
def test_runs_that_fill_their_blocks_or_not_and_lengths_that_return(sobol, dtype):
    times = np.append(0, np.cumsum(np.repeat([0.01, 0.2, 0.01, 0.05], [23, 2, 7, 1])))
    grid, steps, paths = grid_through(times, dtype, 1e-12), np.array([12, 23, 25, 32, 33]), 2**15
    simulation, _ = prepare(
        jl.SDE(jl.Constant(1.0), jl.LevyProcess(jl.Merton(4.0, -0.3, 0.2), 0.5, 0.4)),
        np.zeros((), dtype),
        grid,
        jax.random.key(0),
        scheme=jl.GaussianSmallJumps(),
        solver=jl.Euler(),
        track={},
        saving=SavedTimes(times[steps].astype(dtype), steps, grid.steps),
        points=Points.for_paths(paths, 16) if sobol else None,
        by_runs=True,
    )
    assert simulation.blocks.count > 4, "the long run must span several blocks"
    xs, u = np.asarray(run(simulation, Batch(paths)).xs), np.array([0.7, 2.0, 5.0])
    # The jumps are compensated.
    jumps = 4 * (np.exp(-0.3j * u - 0.02 * u**2) - 1 + 0.3j * u)
    exponent = 0.5j * u - 0.08 * u**2 + jumps
    parts = zip(np.diff(xs, prepend=0).T, np.diff(times[steps], prepend=0), strict=True)
    for increments, length in [*parts, (xs[:, -1], times[-1])]:
        assert_characteristic(increments, u, np.exp(length * exponent))
