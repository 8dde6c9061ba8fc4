"""What a derivative reaches in a model whose jumps act in time order, entry by entry."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.dependence import NONZERO, STEP, TANGENT, Entries, follow
from .._core.remembering import is_small_and_known
from .._core.staging import array_key

Mask = tuple[bool, ...]


class Moving(NamedTuple):
    """Which inputs have a tangent."""

    # Each leaf of the model, and of the start.
    parameters: Mask
    start: Mask
    time: bool
    # The law of each component of the noise.
    components: Mask
    # For each stream, the rates of its measure and its sizes.
    rates: Mask
    sizes: Mask


@dataclasses.dataclass(frozen=True)
class Reach:
    """Masks over the state run through the entries of its leaves in turn.

    Attributes:
        moving: Where it starts from.
        state: The entries that come to have a tangent.
        rates: The streams whose `rate(t, x)` does, or the rate of one of whose sides.
        ramped: The streams that need a ramp, for that or for their measure.
        feeds_back: Whether a rate has a tangent through the state.
        in_rate: Whether one has a tangent through its parameters or the start.
        steps: Those of the streams' rates, and then of their sizes' entries, that may have a step.
        steps_in_move: The same for the move between jumps, in the entries that a ramp changes.
    """

    moving: Moving
    state: Mask
    rates: Mask
    ramped: Mask
    feeds_back: bool
    in_rate: bool
    steps: Mask
    steps_in_move: Mask


def pattern(leaf: Any) -> Any:
    """What is known of a constant, but for its floats' values, which change between calls."""
    if not is_small_and_known(leaf):
        return None
    values = np.asarray(leaf)
    return array_key(values if values.dtype.kind in "biu" else (values != 0).astype(np.float32))


def _flat(results: list[Entries], flag: int) -> np.ndarray:
    return np.concatenate([np.zeros(0, bool), *((f & flag > 0).ravel() for f, _ in results)])


def _mask(*parts: Any) -> Mask:
    return tuple(np.concatenate([np.zeros(0, bool), *parts]).astype(bool).tolist())


class _Follower:
    """A model's functions, from what has a tangent to the flags of their results."""

    def __init__(self, model: Any, patterns: Any, shapes: Any, moving: Moving):
        self.model, self.patterns, self.shapes, self.moving = model, patterns, shapes, moving

    def _call(self, staged: Any, state: np.ndarray, *others: Any) -> list[Entries]:
        """`staged` has the numbers of its leaves. `others` say which later arguments move."""
        jaxpr, moving = staged.program.jaxpr, self.moving
        types = iter(variable.aval.shape for variable in (*jaxpr.constvars, *jaxpr.invars))

        def parameter(number: int) -> Entries:
            shape, known = next(types), self.patterns[number]
            if known is None or moving.parameters[number]:
                return Entries.unknown(shape, moving.parameters[number])
            return Entries.of(np.frombuffer(known[2], known[0]).reshape(shape))

        parameters = list(map(parameter, jax.tree.leaves(staged)))
        parts = np.split(state, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes]))
        leaves = (part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=False))
        moves = moving.time, *leaves, *others
        return follow(jaxpr, [*parameters, *map(Entries.unknown, types, moves)])

    def rates(self, state: np.ndarray) -> list[Entries]:
        of_terms = self._call(self.model.rates, state) if self.model.rates else []
        return of_terms + [Entries.unknown(())] * (len(self.moving.rates) - len(of_terms))

    def sizes(self, state: np.ndarray) -> list[list[Entries]]:
        functions = zip(
            [*self.model.sizes, self.model.driver_jump], self.moving.sizes, strict=False
        )
        return [self._call(size, state, z, False) for size, z in functions]

    def move(self, state: np.ndarray) -> list[Entries]:
        if self.model.move is None:
            return [Entries.of(np.zeros(len(state)))]
        moving, terms = self.moving, len(self.model.sizes)
        small_jumps = np.repeat(np.logical_or(moving.rates, moving.sizes)[:terms], 2)
        others = moving.time, np.array(moving.components, bool), *small_jumps
        return self._call(self.model.move, state, *others)[: len(self.shapes)]

    def only(self, *fields: str) -> "_Follower":
        """With no tangents but those in these fields of `Moving`."""
        still: Any = jax.tree.map(lambda _: False, self.moving)
        moving = still._replace(**{name: getattr(self.moving, name) for name in fields})
        return _Follower(self.model, self.patterns, self.shapes, moving)


@functools.lru_cache(256)
def find_reach(structure: Any, patterns: Any, shapes: Any, moving: Moving, scored: bool) -> Reach:
    """For a `Model` with this tree structure and these `pattern`s, and a state of these shapes."""
    model = structure.unflatten(range(structure.num_leaves))
    follower, sizes = _Follower(model, patterns, shapes, moving), map(np.prod, shapes)
    state = start = np.repeat(np.array(moving.start, bool), np.array([*sizes], int))
    # Sizes may change their side. To a function with a step at 0, the rate of each side then moves.
    in_z = follower.only("sizes").sizes(np.zeros_like(state))
    by_side = np.array([_flat(change, STEP).any() for change in in_z])
    while True:
        rates, jumps = follower.rates(state), follower.sizes(state)
        moved_rates = _flat(rates, TANGENT) | by_side
        ramped = (moved_rates | np.array(moving.rates, bool)) & (not scored)
        by_ramp = np.any(
            [_flat(j, NONZERO) & r for j, r in zip(jumps, ramped, strict=True)], axis=0
        )
        changes = (_flat(change, TANGENT) for change in (follower.move(state), *jumps))
        reached = np.any([state, by_ramp, *changes], axis=0)
        if (reached == state).all():
            break
        state = reached
    return Reach(
        moving,
        _mask(state),
        _mask(moved_rates),
        _mask(ramped),
        feeds_back=bool(_flat(follower.only().rates(by_ramp), TANGENT).any()),
        in_rate=bool(_flat(follower.only("parameters").rates(start), TANGENT).any()),
        steps=_mask(*(_flat(results, STEP) for results in (rates, *jumps))),
        steps_in_move=_mask(_flat(follower.only().move(by_ramp), STEP)),
    )
