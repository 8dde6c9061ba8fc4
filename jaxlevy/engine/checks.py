"""What is checked before and after the paths are run."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .._core.arrays import is_traced, on_host
from .._core.derivatives import constant_where
from .._core.faults import Check, Fault, Report, any_bad, may_fail, report
from .._core.parameters import parameter_faults
from .._core.sharding import plain_jit
from ..process import AbstractDriver
from ..schemes.ordered import SPARE_JUMPS
from ..solver.equation import AbstractEquation
from ..solver.state import State
from .clocks import Cause, Stop

T = TypeVar("T")

# Up to this share, the derivative of a population still settles like an ordinary mean.
_MOST_OVERSHOT = 0.02
_MARK_HINT = " With throw=False, simulate marks such paths in Solution.ok."


def _readable_now(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree)
    return not is_traced(leaves) and all(getattr(v, "is_fully_addressable", True) for v in leaves)


def _report_on(check: Callable[..., list[Fault]], *arguments: Any) -> Check:
    """Concrete values are checked by NumPy, which compiles nothing."""
    if _readable_now(arguments):
        faults = check(*on_host(arguments))
        return report(faults) if may_fail(faults) else []
    # Without the user's functions, a new `lambda` compiles nothing.
    return _compiled_report(check, eqx.filter(arguments, callable, inverse=True))


@plain_jit
def _compiled_report(check: Callable[..., list[Fault]], arguments: Any) -> Report:
    return report(check(*arguments))


def _start_faults(model: PyTree, x0: State) -> list[Fault]:
    faults = parameter_faults(model)
    for path, leaf in jax.tree.leaves_with_path(x0):
        name = "x0" + jax.tree_util.keystr(path).replace("{", "{{").replace("}", "}}")
        faults.append(Fault(~(abs(leaf) < np.inf), name + " must be finite, got {:.7g}.", (leaf,)))
    return faults


def check_start(model: PyTree, x0: State) -> Check:
    """The faults of the start and of the model, but for its drivers, which a scheme checks."""

    def is_driver(node: Any) -> bool:
        return isinstance(node, AbstractDriver)

    return _report_on(_start_faults, eqx.filter(model, is_driver, True, is_leaf=is_driver), x0)


def _floor_faults(lowest: State, x0: State) -> list[Fault]:
    message = "x0 must be at least {:.7g} where it is a variance or a CIR, got {:.7g}."
    pairs = zip(jax.tree.leaves(lowest), jax.tree.leaves(x0), strict=True)
    floors = [(floor.reshape((1,) * (x.ndim - floor.ndim) + floor.shape), x) for floor, x in pairs]
    return [Fault(x < floor, message, (floor, x)) for floor, x in floors]


def check_floor(equation: AbstractEquation, one: PyTree, x0: State) -> Check:
    """The fault of a start below the equation's floor. `one` has the shapes of one path's state."""
    lowest = equation.lowest(one)
    return [] if lowest is None else _report_on(_floor_faults, lowest, x0)


def nan_below_floor(equation: AbstractEquation, one: PyTree, x0: State | None) -> State | None:
    """For `throw=False`: starts below the floor become NaN, so that each fails as its own path."""
    lowest = None if x0 is None else equation.lowest(one)
    if lowest is None:
        return x0
    return jax.tree.map(
        lambda floor, x: jnp.where(x < jnp.broadcast_to(floor, x.shape), jnp.nan, x), lowest, x0
    )


def constant_if_bad(model: T) -> T:
    """The model, with no derivative while a parameter is outside its domain: for `throw=False`."""
    if not is_traced(model):
        return model
    traced, rest = eqx.partition(model, is_traced)
    return eqx.combine(_constant_if_bad(eqx.filter(model, callable, inverse=True), traced), rest)


@plain_jit
def _constant_if_bad(model: PyTree, traced: T) -> T:
    return constant_where(any_bad(parameter_faults(model)), traced)


def path_faults(
    not_finite: Array, too_many_jumps: Array, limit: int | None, hint: str
) -> list[Fault]:
    """The faults of paths with too many jumps, and of those that are not finite."""
    among = f"on {{:.0f}} of {np.size(not_finite)} paths"
    too_many = (
        f"The count of large jumps overflowed {among}, which have more than max_jumps={limit}. "
        f"Raise max_jumps, or leave it out.{hint}"
    )
    infinite = (
        f"The state stopped being finite {among}. Check sigma and the drift for NaN or fast "
        f"growth, or take more steps.{hint}"
    )
    counts = too_many_jumps.sum(dtype=np.int32), not_finite.sum(dtype=np.int32)
    return [Fault(n > 0, text, (n,)) for n, text in zip(counts, (too_many, infinite), strict=True)]


def check_paths(
    not_finite: Bool[Array, "..."], too_many_jumps: Bool[Array, "..."], limit: int | None
) -> Check:
    """The faults of the paths that are not sound."""
    return _report_on(path_faults, not_finite, too_many_jumps, limit, _MARK_HINT)


def _stop_faults(stop: Stop, limit: int | None) -> list[Fault]:
    """The faults of the paths that the event loop stopped. `limit` is the user's `max_jumps`."""
    between = " Counts are not whole in a derivative: keep the rate at 0 past those that can occur."
    too_many = (
        "A path's jumps exploded: it was stopped after {:.0f} of them, which is "
        f"{SPARE_JUMPS:,} more than twice what the rates at the start would give. Check rate for "
        "runaway growth, or if so many are meant, pass scheme=GaussianSmallJumps(max_jumps=...)."
    ) + between
    if limit is not None:
        too_many = f"A path has more large jumps than max_jumps={limit}. Raise it, or leave it out."
    messages = {
        Cause.BAD_RATE: "rate(t, x) must be at least 0, and not negative or NaN, got {:.7g}. If "
        "the state can pass the point where it vanishes, use jnp.maximum(rate, 0).",
        Cause.HUGE_RATE: "rate(t, x) exploded to {:.3g}, which is over ten million jumps in a "
        "step. Check it for runaway growth, or take more steps." + between,
        Cause.TOO_MANY_JUMPS: too_many,
        Cause.SIZE_NOT_ZERO: "With infinitely many jumps, size must be 0 at z = 0, and at t={:.7g} "
        "it is not. Return the change of the state, such as x * jnp.expm1(z), and not its new "
        "value.",
        Cause.SIZE_NOT_SMOOTH: "Small jumps and compensation need size to have one finite slope at "
        "z = 0, and at t={:.7g} it has not. Use a smooth size, with a one-sided measure and a "
        "Jumps term for each side if they differ.",
    }
    return [
        Fault(stop.cause == int(c), text + _MARK_HINT, (stop.value,))
        for c, text in messages.items()
    ]


def check_stops(stop: Stop, limit: int | None) -> Check:
    return _report_on(_stop_faults, stop, limit)


def overshoot_fault(share: Array) -> Fault:
    """For the share of paths that a ramp took past a zero of their rate.

    Each partial jump there moves the rate by much of its size, so their derivatives multiply.
    """
    message = (
        "In this differentiated pass, {:.1%} of the paths jumped to or past a zero of their rate, "
        "as when a population dies out or a queue empties. The mean of their derivatives would be "
        "far off. Take differences of plain simulations on one key instead."
    )
    return Fault(share > _MOST_OVERSHOT, message, (share,))


def _overshoot_faults(overshot: Array, ok: Array) -> list[Fault]:
    return [overshoot_fault((overshot & ok).mean())]


def check_overshoots(overshot: Bool[Array, "..."], ok: Bool[Array, "..."]) -> Check:
    return _report_on(_overshoot_faults, overshot, ok)
