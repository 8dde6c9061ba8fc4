"""The levels of one problem, each prepared when it is first needed."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._core.arrays import is_eager
from .._core.faults import Check, Fault, raise_known
from ..integrate.model import Trackers, in_time_order
from ..integrate.prepare import jump_terms, prepare
from ..noise.base import AbstractScheme
from ..noise.cutoff import SKEWNESS_TOLERANCE
from ..noise.random.sobol import Points
from ..solvers.euler import AbstractSolver
from ..terms.equation import AbstractEquation
from ..terms.jumps import jumps_of
from ..terms.state import PerPath, State, one_start, state_size
from .coupling import couple_ordered, couple_summed
from .cutoffs import REFINEMENT, cut_laws, drift_growth, for_levels, hidden_bias, is_cut, is_lowered
from .functional import stage_functional
from .levels import FEWEST_SETS, Plan
from .paths import Level
from .timeline import Timeline

# With jumps in time order, a level's large jumps grow as this power of its steps.
_JUMP_GROWTH = 0.75
# A squared drift that grows by this factor on a level takes back much of what the steps gain.
_GROWING_DRIFT = 1.25
# A batch of paths returns at most about this many numbers.
_BATCH_NUMBERS = 2**25
_BAD_JUMPS = (
    " Or a rate was negative, NaN or exploded, or a size was not 0 and smooth at z = 0: simulate "
    "names the cause."
)
_OUTGROWN = (
    "This plan was made for a measure with few jumps, and the model now has too many for it. "
    "Call expectation with rmse again, and use the new plan."
)


def refuse_traced(tree: Any) -> None:
    if not is_eager(tree):
        raise TypeError(
            "expectation(rmse=...) chooses its levels from the values that it sees, so it cannot "
            "run under jax.grad, jit or vmap. Call it once outside, then differentiate or compile "
            "expectation(fn, sde, x0, t1, plan=estimate.plan, key=key).value."
        )


@dataclasses.dataclass
class Hierarchy:
    """It takes checked arguments. `checks` gathers the faults that cannot be raised yet."""

    fn: Any
    equation: AbstractEquation
    x0: State | PerPath
    timeline: Timeline
    key: PRNGKeyArray
    scheme: AbstractScheme
    solver: AbstractSolver
    track: Trackers
    mesh: Mesh | None
    set_size: int
    plan: Plan | None

    def __post_init__(self) -> None:
        self.checks: list[Check] = []
        self._simulations: dict[int, Any] = {}
        self._levels: dict[int, Level] = {}
        self._ordered = in_time_order(self.equation, self.solver)
        # The depths of the levels that keep the cutoff of the one before.
        self._held: tuple[int, ...] = self.plan._held if self.plan else ()
        first = self._simulation(0)
        self.functional = stage_functional(
            self.fn, first, one_start(self.x0), self.equation.drivers
        )
        if not self.plan:
            refuse_traced((first, self.functional, self.x0))
        # If the first level draws every jump, no coupling of cutoffs is compiled.
        cut = (is_cut(law).any() for law in cut_laws(first.noise))
        self.one_cutoff = self.plan._one_cutoff if self.plan else not any(cut)

    def steps(self, depth: int) -> int:
        return self.timeline.grid.steps * REFINEMENT**depth

    def _simulation(self, depth: int) -> Any:
        if depth in self._simulations:
            return self._simulations[depth]
        (grid, saving, *_), scheme, refinement = self.timeline, self.scheme, None
        # A short step need not have a jump of its own: the finer levels bring those.
        spacing = dataclasses.replace(grid.spacing, finest=1.0)
        if self._ordered:
            refinement = np.asarray(self._refinement(depth), grid.dtype)
        else:
            steps, scheme = np.asarray(self.steps(depth), grid.dtype), for_levels(scheme)
            spacing = dataclasses.replace(spacing, steps=steps)
        # The differences on later levels would gain little by Sobol points.
        even = not depth and (not self.plan or self.plan.paths[0] >= FEWEST_SETS * self.set_size)
        self._simulations[depth], checks = prepare(
            *(self.equation, self.x0, dataclasses.replace(grid, spacing=spacing), self.key),
            scheme=scheme,
            solver=self.solver,
            track=self.track,
            saving=saving,
            points=Points.for_paths(self.set_size, 1) if even else None,
            mesh=self.mesh,
            refinement=refinement,
            paths=self.plan.paths[0] if self.plan and not depth else 0,
        )
        self.checks += raise_known(*checks)
        return self._simulations[depth]

    def _noises(self, depth: int) -> list[Any]:
        return [self._simulation(d).noise.with_points(None) for d in (depth, depth - 1)]

    def level(self, depth: int) -> Level:
        if depth in self._levels:
            return self._levels[depth]
        simulation, inside = self._simulation(depth), None
        if depth:
            (fine, coarse), grid = self._noises(depth), simulation.grid
            if self._ordered:
                noise = couple_ordered(fine, coarse, np.asarray(REFINEMENT**-depth, grid.dtype))
            else:
                noise = couple_summed(fine, coarse, grid.spacing, self.one_cutoff)
            if self.plan and self.one_cutoff:
                lowered = map(is_lowered, cut_laws(fine), cut_laws(coarse))
                self.checks += raise_known([Fault(bad, _OUTGROWN) for bad in lowered])
            simulation, inside = dataclasses.replace(simulation, noise=noise), coarse.interior
        starts = (self.x0, self.key) if isinstance(self.x0, PerPath) else None
        number = depth if self.plan else np.asarray(depth, np.int32)
        level = Level(simulation, inside, number, starts, depth > 0, self.set_size, self.mesh)
        return self._levels.setdefault(depth, level)

    def choose_cutoff(self, depth: int, tolerance: float) -> None:
        """For a new level with jumps in time order. `tolerance` is for `hidden_bias`.

        A lower cutoff can raise the compensator, and Euler's bias in it, as fast as more steps
        lower that. Such a cutoff is held once it is low enough.
        """
        if (
            self._ordered
            and self._drift_growth(depth) > _GROWING_DRIFT
            and self._skewness_bias(depth - 1) <= tolerance
        ):
            self._held += (depth,)
            del self._simulations[depth]

    def _refinement(self, depth: int) -> float:
        """How many times the default number of large jumps a level has."""
        return REFINEMENT ** (_JUMP_GROWTH * (depth - sum(held <= depth for held in self._held)))

    def _skewness_bias(self, depth: int) -> float:
        """Edgeworth's bound, from the skewness that the default cutoff hides under a power law."""
        parts = [p for driver in self.equation.drivers for p in driver.components()]
        measures = [p.measure for p in (*parts, *jumps_of(self.equation)) if p.measure is not None]
        index = max(1, *(float(np.max(np.asarray(m.branches().inner_index))) for m in measures))
        return SKEWNESS_TOLERANCE / math.sqrt(6) * self._refinement(depth) ** (1 - 3 / index)

    def hidden_bias(self, depth: int) -> float:
        """The cutoff's bias that the levels do not show, over the deviation of the quantity."""
        if self._held:
            return self._skewness_bias(depth)
        return hidden_bias(self.steps(depth), *self._noises(depth))

    def _drift_growth(self, depth: int) -> float:
        dt = float(self.timeline.grid.spacing.horizon) / self.steps(0)
        return drift_growth(dt, *self._noises(depth))

    def drift_bias_ratio(self, depth: int) -> float:
        """Euler's bias between jumps in time order, over the level before's.

        It goes as the squared drift times the time between the solver's calls. With more jumps than
        steps, that time hardly falls, and the levels agree long before they are right.
        """
        if not self._ordered:
            return 1 / REFINEMENT
        grid, model = self.timeline.grid, self._simulation(0).model
        rates = [term.start_rate for term in jump_terms(self.equation, model, grid.t0, self.x0)]

        def calls(depth: int) -> float:
            streams = self._simulation(depth).noise.interior.streams
            both = jax.device_get(list(zip([*rates, 1], streams, strict=False)))
            jumps = sum(abs(rate) * stream.intensity.sum() for rate, stream in both)
            return self.steps(depth) + float(jumps * grid.spacing.horizon) / 2

        return self._drift_growth(depth) * calls(depth - 1) / calls(depth)

    def as_plan(self, paths: tuple[int, ...]) -> Plan:
        steps, (*_, splits, found) = tuple(map(self.steps, range(len(paths)))), self.timeline
        return Plan(steps, paths, self.set_size, self.one_cutoff, splits, found, self._held)

    @property
    def batch_sets(self) -> int:
        """The most sets to run at once."""
        trackers, times = self._simulation(0).model.trackers, len(self.functional.ts)
        numbers = (times + 1) * state_size(one_start(self.x0)) + math.prod(self.functional.shape)
        numbers += state_size(trackers.update.result_types) if trackers else 0
        return min(max(_BATCH_NUMBERS // (2 * numbers * self.set_size), 1), FEWEST_SETS)

    @property
    def other_causes(self) -> str:
        """The other causes of a path that is not ok, to end a message with."""
        limit, has_rates = self.scheme.jump_limit, self._simulation(0).model.rates is not None
        too_many = "" if limit is None else f" Or a path had more jumps than max_jumps={limit}."
        return _BAD_JUMPS * has_rates + too_many
