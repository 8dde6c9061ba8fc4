"""What is checked before and after the paths are run."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import is_readable, is_traced, numpy_for, on_host
from .._core.derivatives import constant_where
from .._core.faults import Check, Fault, Report, any_bad, may_fail, report
from .._core.parameters import parameter_faults
from .._core.sharding import plain_jit
from .._core.user import without_code
from ..process import AbstractDriver
from ..terms.equation import AbstractEquation
from ..terms.state import State, one_start
from .status import Cause, Status

T = TypeVar("T")

# Up to this share, the derivative of a population still settles like an ordinary mean.
_MOST_OVERSHOT = 0.02
_MARK_HINT = " With throw=False, simulate marks such paths in Solution.ok."


def _report_on(check: Callable[..., list[Fault]], *arguments: Any) -> Check:
    """Concrete values are checked by NumPy, which compiles nothing."""
    if is_readable(arguments):
        faults = check(*on_host(arguments))
        return report(faults) if may_fail(faults) else []
    # Without the user's functions, a new `lambda` compiles nothing.
    return _compiled_report(check, without_code(arguments))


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


def nan_below_floor(equation: AbstractEquation, x0: T) -> T:
    """For `throw=False`: starts below the floor become NaN, so that each fails as its own path."""
    if (lowest := equation.lowest(one_start(x0))) is None:
        return x0
    starts, structure = jax.tree.flatten(x0)
    pairs = zip(jax.tree.leaves(lowest), starts, strict=True)
    return structure.unflatten(
        jnp.where(x < jnp.broadcast_to(floor, x.shape), jnp.nan, x) for floor, x in pairs
    )


def constant_if_bad(model: T) -> T:
    """The model, with no derivative while a parameter is outside its domain: for `throw=False`."""
    if not is_traced(model):
        return model
    traced, rest = eqx.partition(model, lambda leaf: eqx.is_array(leaf) and is_traced(leaf))
    return eqx.combine(_constant_if_bad(without_code(model), traced), rest)


@plain_jit
def _constant_if_bad(model: PyTree, traced: T) -> T:
    return constant_where(any_bad(parameter_faults(model)), traced)


def status_faults(status: Status, limit: int | None, hint: str) -> list[Fault]:
    xp = numpy_for(status)
    cause = status.cause.max()
    count = (status.cause == cause).sum(dtype=np.int32)
    value = xp.where(status.cause == cause, status.value, -np.inf).max()
    among = f"on {{0:.0f}} of {np.size(status.cause)} paths"
    between = ' In a derivative, counts are whole only with gradient="score".'
    too_many = (
        "A path's jumps exploded: it was stopped after {1:.0f} of them, with no sign that their "
        "rate would settle. Check rate for runaway growth, or if so many are meant, pass "
        "scheme=GaussianSmallJumps(max_jumps=...)."
    ) + between
    if limit is not None:
        too_many = (
            f"The count of large jumps overflowed {among}, which have more than max_jumps={limit}. "
            "Raise max_jumps, or leave it out."
        )
    messages = {
        Cause.NOT_FINITE: f"The state stopped being finite {among}. Check sigma and the drift for "
        "NaN or fast growth, or take more steps.",
        Cause.TOO_MANY_JUMPS: too_many,
        Cause.HUGE_RATE: "rate(t, x) exploded to {1:.3g}, which is over ten million jumps in a "
        "step. Check it for runaway growth, or take more steps." + between,
        Cause.BAD_RATE: "rate(t, x) must be at least 0, and not negative or NaN, got {1:.7g}. If "
        "the state can pass the point where it vanishes, use jnp.maximum(rate, 0).",
        Cause.SIZE_NOT_SMOOTH: "Small jumps and compensation need size to have one finite slope at "
        "z = 0, and at t={1:.7g} it has not. Use a smooth size, with a one-sided measure and a "
        "Jumps term for each side if they differ.",
        Cause.SIZE_NOT_ZERO: "With infinitely many jumps, size must be 0 at z = 0, and at "
        "t={1:.7g} it is not. Return the change of the state, such as x * jnp.expm1(z), and not "
        "its new value.",
    }
    return [Fault(cause == int(c), text + hint, (count, value)) for c, text in messages.items()]


def check_status(status: Status, max_jumps: int | None, hint: str = _MARK_HINT) -> Check:
    """The fault of the paths that failed, with the most telling of their causes."""
    if is_readable(status) and not np.asarray(status.cause).any():
        return []
    return _report_on(status_faults, status, max_jumps, hint)


def overshoot_fault(share: Array) -> Fault:
    """For the share of paths that a ramp took past a zero of their rate.

    Each partial jump there moves the rate by much of its size, so their derivatives multiply.
    """
    message = (
        "In this differentiated pass, {:.1%} of the paths jumped to or past a zero of their rate, "
        "as when a population dies out or a queue empties. The mean of their derivatives would be "
        'far off. Pass gradient="score", and weight each path by Solution.weights.'
    )
    return Fault(share > _MOST_OVERSHOT, message, (share,))


def _overshoot_faults(overshot: Array, ok: Array) -> list[Fault]:
    return [overshoot_fault((overshot & ok).mean())]


def _blur_faults(blurred: Array) -> list[Fault]:
    message = (
        "x0 holds {:.7g}, which is too large for float32 to count in ones, and on {:.0%} of the "
        "paths it changed by too little for your functions and the result to show. Simulate the "
        'change from the start, or use float64 through jax.config.update("jax_enable_x64", True).'
    )
    share = (blurred > 0).mean()
    return [Fault(share > 1 / 3, message, (blurred.max(), share))]


def check_counts(blurred: Float[Array, "..."]) -> Check:
    return _report_on(_blur_faults, blurred)


def check_overshoots(overshot: Bool[Array, "..."], ok: Bool[Array, "..."]) -> Check:
    return _report_on(_overshoot_faults, overshot, ok)
