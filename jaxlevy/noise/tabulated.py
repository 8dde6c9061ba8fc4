"""The driver's exact increments, read from a table of their quantiles."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core.arrays import as_count
from .._core.derivatives import constant_where, first_order, is_differentiated
from .._core.faults import Fault, report
from .._core.piecewise import Grid, Piecewise
from .._core.special import fast_log
from ..fourier.inversion import invert, rate_at_zero_faults
from ..fourier.spectrum import NEGLIGIBLE_ATOM, Spectrum, find_spectrum
from ..grid import Spacing
from ..process import LevyProcess
from .base import AbstractLaw, AbstractScheme
from .blocks import Block
from .random.source import Source
from .random.transforms import folded, uniform, with_random_sign
from .small_jumps import GaussianSmallJumps

# The largest error of a quantile, over its distance from the centre plus the law's width.
TOLERANCE = 2e-3
_THINNEST = 0.04
# Each length of step needs a table of its own.
_MOST_TABLES = 64
# Minus the log of a tail probability that is smaller than any which the generator can draw.
_DEPTH = 45.0
_GRID = Grid(width=5.72 / 1024, first=-1024, last=1024, degree=2)
# The distribution function is computed at this many points. Every second one checks the table.
_POINTS = 769
_SECOND_ORDER = (
    "TabulatedIncrements has first derivatives only in the measure, the volatility and the "
    "horizon. Take differences of jax.grad on one key, or use log_likelihood."
)


def _distance(log_both_tails: Array) -> Array:
    """How far from its middle a quantile stands in the table. A Gaussian's are nearly linear."""
    return jnp.sqrt(1 - log_both_tails) - 1


def _coordinate(log_both_tails: Array, upper: Array) -> Array:
    return jnp.where(upper, 1, -1).astype(log_both_tails.dtype) * _distance(log_both_tails)


class QuantileTable(AbstractLaw):
    """A shift and a row of quantiles about it, for each length of step."""

    shift: Float[Array, " lengths"]
    quantiles: Piecewise
    # Each step's row, or `None` for equal steps.
    row: Int[Array, " steps"] | None = None

    def draw(self, source: Source, block: Block) -> tuple[Float[Array, " steps"], Int[Array, ""]]:
        def increment(step: Array) -> Array:
            if source.points is None:
                words = source.words(block.path, step)
            else:
                words = folded(source.even_words(block.path, step))
            distance = _distance(fast_log(uniform(words, self.shift.dtype)))
            row = 0 if self.row is None else jnp.asarray(self.row).at[step].get(mode="clip")
            return self.shift[row] + self.quantiles(with_random_sign(distance, words[0]), row)

        return lax.map(increment, block.steps), jnp.zeros((), jnp.int32)


# JAX's own take care over tiny arguments, at several times the cost to compile.
def _sinh(x: Array) -> Array:
    return (jnp.exp(x) - jnp.exp(-x)) / 2


def _arcsinh(x: Array) -> Array:
    return jnp.log(x + jnp.sqrt(x * x + 1))


def _spread_points(spectrum: Spectrum, dt: Array) -> Float[Array, " points"]:
    """Values of `asinh((x - centre) / width)` that cover both tails down to `_DEPTH`."""
    outward = np.array([-1, 1], dt.dtype)
    chernoff = ((dt * spectrum.cumulants + _DEPTH) / jnp.abs(spectrum.tilts)).min(axis=1)
    light = _arcsinh((chernoff - outward * spectrum.centre) / spectrum.width)
    ends = jnp.where(spectrum.tilts[:, 0] == 0, 1 + (_DEPTH + 1) / spectrum.tail_index, light)
    low, high = outward * _arcsinh(ends / 4)
    # Closer at the ends, where a law can stop short, and wider apart along a power law.
    share = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
    share = (0.9 * share + 0.1 * np.linspace(0, 1, _POINTS)).astype(dt.dtype)
    return 4 * _sinh(low + (high - low) * share)


def _solve(points: Array, odds: Array, slopes: Array) -> Float[Array, " nodes"]:
    """Where the cubics through these log odds and slopes reach those of the table's nodes."""
    log_tail = 1 - (1 + np.abs(_GRID.nodes)) ** 2 - np.log(2)
    target = (np.sign(_GRID.nodes) * (np.log1p(-np.exp(log_tail)) - log_tail)).astype(odds.dtype)
    cell = jnp.searchsorted(lax.stop_gradient(odds[1:-1]), target)
    rows = [points[:-1], jnp.diff(points), odds[:-1], jnp.diff(odds), slopes[:-1], slopes[1:]]
    start, span, base, rise, left, right = jnp.stack(rows)[:, cell]
    left, right = left * span, right * span
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise

    def newton(at: Array, _: None = None) -> tuple[Array, None]:
        # From a constant start at the solution, a step has the implicit function's derivative.
        at = jnp.clip(lax.stop_gradient(at), 0, 1)
        slope = lax.stop_gradient(jnp.maximum(left + at * (2 * square + 3 * at * cube), rise / 16))
        return at - (base - target + at * (left + at * (square + at * cube))) * (1 / slope), None

    return start + span * lax.scan(newton, (target - base) / rise, length=4)[0]


def _tabulate(
    process: LevyProcess, dt: Array, nodes: int | None
) -> tuple[Array, Piecewise, Array, Array]:
    """The centre, the quantiles about it, the mass of any atoms, and the table's error."""
    spectrum = find_spectrum(process, dt[None])
    points = _spread_points(spectrum, lax.stop_gradient(dt))
    (centre,), (width,) = spectrum.centre, spectrum.width
    x = centre + width * _sinh(points)
    (log_density, log_tail), errors, _ = invert(
        process, spectrum, dt[None], x, tails=True, nodes=nodes
    )
    log_rest, upper = jnp.log1p(-jnp.exp(log_tail)), x > centre
    odds = jnp.where(upper, log_rest - log_tail, log_tail - log_rest)
    slopes = (
        jnp.exp(log_density - log_tail - log_rest + jnp.log(width))
        * (jnp.exp(points) + jnp.exp(-points))
        / 2
    )
    quantiles = width * _sinh(_solve(points[::2], odds[::2], slopes[::2]))
    table = Piecewise(_GRID, quantiles[None])

    place = _coordinate(np.log(2).item() + jnp.minimum(log_tail, log_rest), odds > 0)
    missed = jnp.abs(table(place) - (x - centre)) / (width + jnp.abs(x - centre))
    error = jnp.where(jnp.abs(place) < _GRID.nodes[-1].item(), missed, 0) + errors[1] / slopes
    # Where mass is thin, a misplaced quantile moves little of it, but may carry much of a gradient.
    error *= jnp.where(is_differentiated(odds), 1, jnp.clip(slopes, _THINNEST, 1))
    covered = (odds[0] < 1 - _DEPTH) & (odds[-1] > _DEPTH - 1) & jnp.isfinite(quantiles).all()
    error = jnp.where(covered & (error >= 0), error, jnp.inf).max()
    return centre, table, spectrum.atom[0], error


class TabulatedIncrements(AbstractScheme):
    """The driver's exact increments, from a table of quantiles that is built from the exponent.

    A step costs the same however many jumps it holds. The table is checked each time it is built,
    and a law that it cannot resolve, such as one with an atom or a very sharp peak, is an error.

    Args:
        nodes: The number of terms in each inversion integral. The default suits the family.
    """

    nodes: int | None = eqx.field(static=True)

    def __init__(self, nodes: int | None = None):
        self.nodes = None if nodes is None else as_count(nodes, "nodes", minimum=16)

    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[AbstractLaw, list[Fault]]:
        if process.measure is None:
            return GaussianSmallJumps().prepare(process, spacing)
        dt = spacing.horizon / spacing.steps
        if spacing.relative is None:
            return self._for_step(process, dt)
        if spacing.distinct is None or len(spacing.distinct[0]) > _MOST_TABLES:
            found = "is traced" if spacing.distinct is None else f"has {len(spacing.distinct[0])}"
            raise ValueError(
                "TabulatedIncrements builds a table for each length of step, so grid must be "
                f"concrete, with at most {_MOST_TABLES} distinct lengths. This one {found}. Use "
                "steps, or the default scheme."
            )

        def one_table(relative: Array) -> PyTree:
            table, faults = self._for_step(process, dt * relative)
            return table, report(faults)

        relative, row = spacing.distinct
        tables, reports = lax.map(one_table, relative)
        rows = tables.quantiles.coefficients[:, 0]
        quantiles = eqx.tree_at(lambda table: table.coefficients, tables.quantiles, rows)
        return QuantileTable(tables.shift[:, 0], quantiles, row), reports.faults()

    def _for_step(self, process: LevyProcess, dt: Array) -> tuple[QuantileTable, list[Fault]]:
        assert process.measure is not None
        faults = rate_at_zero_faults(process, "Hold it fixed, or use the default scheme.")
        silent = jnp.all(process.measure.branches().weight == 0)
        shift, certain = process.drift * dt, (dt == 0) | (silent & (process.volatility == 0))

        # The table of a certain increment is thrown away, and must leave no NaN in a gradient.
        inputs = constant_where(certain, (eqx.tree_at(lambda p: p.drift, process, 0.0), dt))
        driftless, step = first_order(inputs, _SECOND_ORDER)
        centre, table, atom, error = _tabulate(driftless, step, self.nodes)
        centre, table = jax.tree.map(lambda leaf: jnp.where(certain, 0, leaf), (centre, table))
        has_atom = (
            "TabulatedIncrements needs a law with a density, and this one has atoms: with no "
            "volatility, a step of {:.7g} is on one with probability {:.3g}. Use the default "
            "scheme, which is exact for finitely many jumps."
        )
        unresolved = (
            "TabulatedIncrements cannot resolve the law of a step of {:.7g}: the table's error is "
            f"{{:.2g}}, and the limit is {TOLERANCE}. The law has a very sharp peak, a gap, an "
            "abrupt end or a tail too heavy for this precision. Use the default scheme, fewer "
            "steps, float64 or more nodes."
        )
        faults.append(Fault(~certain & (atom > NEGLIGIBLE_ATOM), has_atom, (dt, atom)))
        faults.append(Fault(~certain & ~(error <= TOLERANCE), unresolved, (dt, error)))
        return QuantileTable((shift + centre)[None], table), faults
