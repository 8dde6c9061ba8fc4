"""What is checked before and after the paths are run."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import is_traced, on_host
from .._core.derivatives import constant_where
from .._core.faults import Check, Fault, Report, any_bad, may_fail, report
from .._core.parameters import parameter_faults
from .._core.sharding import plain_jit
from ..process import AbstractDriver
from ..solver.state import State

T = TypeVar("T")


def _readable_now(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return not is_traced(leaves) and all(getattr(v, "is_fully_addressable", True) for v in leaves)


def _report_on(check: Any, *arguments: Any) -> Check:
    """Concrete values are checked by NumPy, which compiles nothing."""
    if _readable_now(arguments):
        faults = check(*on_host(arguments))
        return report(faults) if may_fail(faults) else []
    # Without the user's functions, a new `lambda` compiles nothing.
    return _compiled_report(check, eqx.filter(arguments, callable, inverse=True))


@plain_jit
def _compiled_report(check: Any, arguments: Any) -> Report:
    return report(check(*arguments))


def _start_faults(model: Any, x0: State) -> list[Fault]:
    faults = parameter_faults(model)
    for path, leaf in jax.tree.leaves_with_path(x0):
        name = "x0" + jax.tree_util.keystr(path).replace("{", "{{").replace("}", "}}")
        faults.append(Fault(~(abs(leaf) < np.inf), name + " must be finite, got {:.7g}.", (leaf,)))
    return faults


def check_start(model: Any, x0: State) -> Check:
    """The faults of the start and of the model, but for its drivers, which a scheme checks."""

    def is_driver(node: Any) -> bool:
        return isinstance(node, AbstractDriver)

    return _report_on(_start_faults, eqx.filter(model, is_driver, True, is_leaf=is_driver), x0)


def constant_if_bad(model: T) -> T:
    """The model, with no derivative while a parameter is outside its domain: for `throw=False`."""
    if not is_traced(model):
        return model
    traced, rest = eqx.partition(model, is_traced)
    return eqx.combine(_constant_if_bad(eqx.filter(model, callable, inverse=True), traced), rest)


@plain_jit
def _constant_if_bad(model: Any, traced: T) -> T:
    return constant_where(any_bad(parameter_faults(model)), traced)


def path_faults(not_finite: Any, too_many_jumps: Any, limit: int | None, hint: str) -> list[Fault]:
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
    hint = " With throw=False, simulate marks such paths in Solution.ok."
    return _report_on(path_faults, not_finite, too_many_jumps, limit, hint)
