"""Lemma 7: a driver's true increments and a scheme's, on one probability space.

They and their paths are computed in float64, since a gap can be far below float32's rounding.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._backend import check_output_fits, over_paths
from .._core.arrays import Real, as_count, as_float, cast, common_dtype
from .._core.faults import compiled, enforce
from .._core.parameters import parameter_faults
from ..estimation.estimate import Estimate, from_samples
from ..grid import Spacing, equal_spacing
from ..integrate.replay import replay
from ..measures.base import model_faults
from ..noise.base import AbstractScheme
from ..noise.blocks import Block, Blocks
from ..noise.jump_diffusion import JumpDiffusion
from ..noise.random.source import Source
from ..noise.random.threefry import key_words
from ..noise.small_jumps import MOST_JUMPS_IN_A_BLOCK, AbstractCutoffScheme, GaussianSmallJumps
from ..noise.splitting import split
from ..process import AbstractDriver, LevyProcess, as_driver
from ..terms.sde import SDE, as_sde
from .inputs import as_number, require_concrete
from .lattice import Pieces, small_jumps
from .quantiles import Quantiles, resolve

# Increments held at a time.
_CHUNK = 2**20
# Increments are independent, so rows of one length serve any steps and paths, and compile once.
_ROW = 32
# With fewer small jumps than this in all paths together, their spread is no guide to the error.
_FEWEST_JUMPS = 30


class Coupled(NamedTuple):
    """Two arrays of one shape, drawn together.

    Attributes:
        true: From the Lévy process itself.
        approximate: From its approximation.
    """

    true: Float[Array, "paths times ..."]
    approximate: Float[Array, "paths times ..."]


@compiled
def _split(process: LevyProcess, spacing: Spacing, cutoff: Real) -> tuple[PyTree, PyTree]:
    return split(process, spacing, cutoff), model_faults(process)


def _draw_row(number: Array, _: None, law: JumpDiffusion, key: PRNGKeyArray) -> Array:
    block = Block(number.astype(jnp.int32), jnp.zeros((), jnp.int32), Blocks(_ROW))
    return law.draw(Source.from_key(key), block)[0]


class _Component(NamedTuple):
    # The drift, the Brownian part and the large jumps of a fine step.
    shared: JumpDiffusion
    # The sum of the small jumps over a step, and over a fine step.
    coarse: Quantiles
    fine: Quantiles
    # The deviation of what the scheme puts in their place over a step.
    stand_in: float


def _component(
    process: LevyProcess, scheme: AbstractCutoffScheme | None, t1: float, steps: int, refine: int
) -> _Component:
    jumps, compensator, cutoff, fine_steps = None, 0.0, np.inf, steps * refine
    if process.measure is not None and scheme is not None:
        parts = _split(process, equal_spacing(np.asarray(t1), steps), scheme.cutoff)
        compensator, cutoff = float(parts.compensator), parts.cutoff
        # Ranks count the jumps over a horizon, which becomes that of a row.
        jumps = eqx.tree_at(
            lambda jumps: (jumps.count, jumps.ramp_start, jumps.reach),
            parts.jumps,
            replace_fn=lambda count: count * (_ROW / fine_steps),
        )
        if parts.expected_jumps > MOST_JUMPS_IN_A_BLOCK:
            raise ValueError(
                f"This cutoff needs about {float(parts.expected_jumps):.3g} large jumps on each "
                "path, too many to draw. Raise the cutoff, or use the default scheme."
            )
    pieces = Pieces(*np.zeros((4, 0)), omitted=0.0)
    if process.measure is not None:
        pieces = small_jumps(process.measure, t1 / steps, cutoff)
    coarse = resolve(pieces)
    variance = coarse.deviation**2
    mean = (float(process.drift) * t1 - compensator) / fine_steps
    deviation = float(process.volatility) * math.sqrt(t1 / fine_steps)
    return _Component(
        JumpDiffusion(jnp.asarray(mean, np.float64), jnp.asarray(deviation, np.float64), jumps),
        coarse,
        coarse if refine == 1 else coarse.over(1 / refine),
        math.sqrt(variance if scheme is None else scheme.gaussian_variance(jnp.asarray(variance))),
    )


def as_cutoff_scheme(scheme: object) -> AbstractCutoffScheme:
    scheme = GaussianSmallJumps() if scheme is None else scheme
    if not isinstance(scheme, AbstractCutoffScheme):
        raise TypeError(
            f"scheme must be GaussianSmallJumps(...) or DropSmallJumps(...), got {scheme!r}. Only "
            "those replace the small jumps."
        )
    return scheme


class Coupling:
    """Increments over `steps * refine` fine steps, whose sums over each step obey Lemma 7.

    With no scheme, every jump counts as small: the Brownian approximation.
    """

    def __init__(
        self,
        driver: AbstractDriver,
        scheme: AbstractCutoffScheme | None,
        t1: Real,
        steps: int,
        refine: int,
        paths: int,
        key: PRNGKeyArray,
    ):
        require_concrete(as_driver(driver), scheme, key)
        key_words(key)
        self.t1, self.key, self.paths = as_number(t1, "t1"), key, as_count(paths, "paths")
        self.steps, self.refine = as_count(steps, "steps"), as_count(refine, "refine")
        self.fine_steps = as_count(self.steps * self.refine, "steps * refine")
        check_output_fits(self.fine_steps * 8 * 16, None, "Take fewer steps.")
        with jax.enable_x64(True):
            self.driver, scheme = cast((driver, scheme), np.float64)
            enforce(None, parameter_faults((self.driver, scheme)))
            self.components = [
                _component(process, scheme, self.t1, self.steps, self.refine)
                for process in self.driver.components()
            ]

    def _draw(self, part: _Component, paths: int, key: PRNGKeyArray) -> np.ndarray:
        shared_key, small_key = jax.random.split(key)
        shape, size = (paths, self.steps, self.refine), paths * self.fine_steps
        drawn = over_paths(_draw_row, -(-size // _ROW), None, part.shared, shared_key)
        shared = np.asarray(drawn).ravel()[:size].reshape(paths, -1)
        generator = np.random.default_rng(np.asarray(key_words(small_key)))
        scores = generator.standard_normal(shape)
        small = part.fine.value_at(scores)
        if self.refine > 1:
            scores = part.coarse.score_of(small.sum(axis=-1), generator.random(shape[:2]))
            # An independent Brownian bridge spreads each step's Gaussian over its fine steps.
            bridge = generator.standard_normal(shape) / math.sqrt(self.refine)
            scores = scores[..., None] / self.refine + bridge - bridge.mean(axis=-1, keepdims=True)
        return shared + np.reshape([small, part.stand_in * scores], (2, paths, -1))

    def chunks(self) -> Iterator[Float[np.ndarray, "2 paths steps ..."]]:
        """True and approximate increments, in equal chunks that hold at least `paths` paths."""
        count = min(-(-self.paths * self.fine_steps // _CHUNK), self.paths)
        for chunk in range(count):
            with jax.enable_x64(True):
                keys = jax.random.split(jax.random.fold_in(self.key, chunk), len(self.components))
                pairs = zip(self.components, keys, strict=True)
                drawn = [self._draw(part, -(-self.paths // count), key) for part, key in pairs]
                both = np.asarray(self.driver.mix(jnp.asarray(np.stack(drawn, axis=-1))))
            yield both

    def collect(self, chunks: Iterable, shape: tuple[int, ...], dtype: np.dtype) -> Coupled:
        """Join pairs of chunks, in which one time of one path has this shape."""
        size = 4 * self.paths * self.fine_steps * math.prod(shape) * dtype.itemsize
        check_output_fits(size, None, "Run fewer paths or fewer steps.")
        sides = zip(*([np.asarray(side, dtype) for side in pair] for pair in chunks), strict=True)
        return Coupled(*(jnp.asarray(np.concatenate(side)[: self.paths]) for side in sides))


class PathCoupling(Coupling):
    """Euler paths of an SDE on coupled increments."""

    def __init__(
        self,
        sde: SDE,
        x0: Real,
        scheme: AbstractCutoffScheme | None,
        t1: Real,
        steps: int,
        refine: int,
        paths: int,
        key: PRNGKeyArray,
    ):
        self.sde, self.x0 = as_sde(sde), as_float(x0, "x0")
        require_concrete(self.sde, self.x0)
        self.dtype = common_dtype(self.sde, self.x0)
        super().__init__(sde.driver, scheme, t1, steps, refine, paths, key)

    def solve(self, increments: np.ndarray) -> np.ndarray:
        """The states of each path, the start included."""
        paths, steps = increments.shape[:2]
        ts = np.linspace(0, self.t1, steps + 1)
        with jax.enable_x64(True):
            return np.asarray(replay(self.sde, self.x0, ts, (increments,), paths, []))

    def solutions(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The true and the approximate paths of each chunk."""
        return ((self.solve(true), self.solve(approximate)) for true, approximate in self.chunks())

    def mean(self, gaps: Sequence[np.ndarray]) -> Estimate:
        """The mean of a number for each path, from its chunks."""
        for part in self.components:
            pieces = part.coarse.pieces
            # The variance squared over the fourth cumulant counts the jumps that matter.
            seen = np.inf if pieces.largest == 0 else 1 / pieces.standard_cumulant(4)
            seen *= self.paths * self.steps
            if seen < _FEWEST_JUMPS:
                warnings.warn(
                    f"All {self.paths} paths together have only about {seen:.2g} of the small "
                    "jumps that cause this error, so it may be far above the estimate and its "
                    f"standard error. Use at least {np.ceil(self.paths * _FEWEST_JUMPS / seen):.3g}"
                    " paths.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        with jax.enable_x64(True):
            return cast(from_samples(np.concatenate(gaps)[: self.paths]), self.dtype)


def largest_gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest squared Euclidean distance over time, for each path."""
    return ((first - second) ** 2).reshape(*first.shape[:2], -1).sum(axis=-1).max(axis=1)


def coupled_increments(
    driver: AbstractDriver,
    t1: Real,
    *,
    steps: int,
    paths: int,
    key: PRNGKeyArray,
    scheme: AbstractScheme | None = None,
) -> Coupled:
    """The driver's exact increments beside a scheme's, coupled as in Lemma 7.

    They share the drift, the Brownian part and the large jumps. The sum of the small jumps and
    the Gaussian that replaces it lie at the same quantile of their laws.

    Args:
        driver: The process `Z`, with a finite variance.
        t1: The end time.
        steps: The number of equal steps from 0 to `t1`.
        paths: The number of paths.
        key: A JAX random key.
        scheme: `GaussianSmallJumps`, the default, or `DropSmallJumps`.

    Returns:
        `true` and `approximate`, each of shape `(paths, steps, *driver.shape)`.
    """
    coupling = Coupling(driver, as_cutoff_scheme(scheme), t1, steps, 1, paths, key)
    return coupling.collect(coupling.chunks(), driver.shape, common_dtype(driver))
