"""Which entries of a program's results depend on which of its inputs, without running it.

Each entry has flags. Where a primitive has no rule, every result takes those of every input, so a
dependence can be overstated but never missed.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .sharding import NO_MESH

# The entry may be other than 0; it may have a tangent; it may change by a step as tangents move.
NONZERO, TANGENT, STEP = 1, 2, 4
_FLAGS = NONZERO, TANGENT, STEP


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_KEEP_ZERO = _names("add add_any convert_element_type copy copy_p max min neg select_n sub")
_STEPPED = _names("ceil floor rem round sign")
_BY_ENTRY = _names(
    "abs acos acosh and asin asinh atan atan2 atanh cbrt clamp cos cosh digamma eq erf erf_inv "
    "erfc exp exp2 expm1 ge gt integer_pow is_finite le lgamma log log1p logistic lt ne not or pow "
    "rsqrt sin sinh sqrt square stop_gradient tan tanh xor"
)
# These only move or add entries, so they can do the same to flags. Other operands are indices.
_LINEAR: dict[str, Any] = {
    **dict.fromkeys(_names("broadcast_in_dim concatenate cumsum pad reduce_sum reshape rev"), None),
    **dict.fromkeys(_names("slice split squeeze stack tile transpose unstack"), None),
    **{"dynamic_slice": (0,), "gather": (0,), "dynamic_update_slice": (0, 1)},
    **{"scatter": (0, 2), "scatter-add": (0, 2)},
}
_CALLS = _names("checkpoint closed_call custom_jvp_call custom_vjp_call jit pjit remat2")


class Entries(NamedTuple):
    """The flags of an array's entries. Integers and booleans may also have a known `value`."""

    flags: np.ndarray
    value: np.ndarray | None = None

    @classmethod
    def of(cls, value: Any) -> "Entries":
        """Those of a constant."""
        value = np.asarray(value)
        return cls((value != 0).astype(np.uint8), value if value.dtype.kind in "biu" else None)

    @classmethod
    def unknown(cls, shape: tuple[int, ...], moves: Any = False) -> "Entries":
        return cls(np.broadcast_to(np.uint8(NONZERO | TANGENT * np.asarray(moves)), shape))


def follow(jaxpr: Any, inputs: Sequence[Entries]) -> list[Entries]:
    """The entries of the results. `inputs` start with those of any constants that it lacks."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    variables = [*inner.constvars, *inner.invars]
    own = [Entries.unknown(v.aval.shape) for v in variables[: len(variables) - len(inputs)]]
    found = dict(zip(variables, [*own, *inputs], strict=True))

    def read(atom: Any) -> Entries:
        return Entries.of(atom.val) if isinstance(atom, Literal) else found[atom]

    for line in inner.eqns:
        results = _through(line, list(map(read, line.invars)))
        for variable, (flags, value) in zip(line.outvars, results, strict=True):
            if not jnp.issubdtype(variable.aval.dtype, jnp.inexact):
                flags = _as_steps(flags)
            found[variable] = Entries(np.broadcast_to(flags, variable.aval.shape), value)
    return list(map(read, inner.outvars))


def _through(line: Any, inputs: list[Entries]) -> list[Entries]:
    name, flags = line.primitive.name, [one.flags for one in inputs]
    if name in _CALLS:
        results = follow(line.params.get("jaxpr") or line.params["call_jaxpr"], inputs)
        return _by_own_rule(results, inputs) if name.startswith("custom") else results
    if name == "cond":
        sides = zip(*(follow(side, inputs[1:]) for side in line.params["branches"]), strict=True)
        return [Entries(_any(*(one.flags for one in side), flags[0] & STEP)) for side in sides]
    if name == "any_path":  # It only skips work that is masked anyway.
        return [Entries.unknown(())]
    is_plain = name in _LINEAR or name in _BY_ENTRY | _KEEP_ZERO or name == "iota"
    is_whole = is_plain and all(v.aval.dtype.kind in "biu" for v in line.outvars)
    if is_whole and all(one.value is not None for one in inputs):
        return list(map(Entries.of, _evaluate(line, [one.value for one in inputs])))
    if name in _LINEAR and (results := _moved(line, inputs)):
        return results
    if (result := _of_arithmetic(line, inputs)) is not None:
        return [Entries(result)]
    mixed = _any(NONZERO, *(np.bitwise_or.reduce(one, axis=None) for one in flags))
    may_step = name in ("scan", "while") and mixed & TANGENT
    return [Entries(mixed | STEP if may_step else mixed)] * len(line.outvars)


def _any(*flags: Any) -> np.ndarray:
    return np.asarray(functools.reduce(np.bitwise_or, flags), np.uint8)


def _as_steps(flags: np.ndarray) -> np.ndarray:
    return np.where(flags & TANGENT, flags & NONZERO | STEP, flags)


def _by_own_rule(results: list[Entries], inputs: list[Entries]) -> list[Entries]:
    """A custom derivative answers for the steps inside its function."""
    if not any((one.flags & TANGENT).any() for one in inputs):
        return results
    kept = _any(0, *(STEP for one in inputs if (one.flags & STEP).any()))
    smooth = (np.where(f & (TANGENT | STEP), NONZERO | TANGENT | f & kept, f) for f, _ in results)
    return [Entries(flags.astype(np.uint8)) for flags in smooth]


def _of_arithmetic(line: Any, inputs: list[Entries]) -> np.ndarray | None:
    name, flags = line.primitive.name, [one.flags for one in inputs]
    if name == "select_n":
        if (which := inputs[0].value) is not None:
            return np.choose(which.astype(int), flags[1:], mode="clip")
        return _any(flags[0] & STEP, *flags[1:])
    if name in _KEEP_ZERO:
        return _any(*flags)
    if name in ("mul", "div"):
        zero = (flags[0] == 0) | ((flags[1] == 0) & (name == "mul"))
        return np.where(zero, 0, _any(*flags))
    if name == "dot_general":
        return _of_product(*flags, *line.params["dimension_numbers"])
    if name in _STEPPED:
        return _any(NONZERO, _as_steps(_any(*flags)), _any(*flags) if name == "rem" else 0)
    if name in _BY_ENTRY:
        return _any(NONZERO, *flags) & (NONZERO if name == "stop_gradient" else sum(_FLAGS))
    return None


def _of_product(left: np.ndarray, right: np.ndarray, summed: Any, batch: Any) -> np.ndarray:
    first, second = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
    for axis, other in (*zip(*summed, strict=True), *zip(*batch, strict=True)):
        second[other] = axis
    result = [*batch[0], *(n for n in first + second if (n in first) != (n in second))]

    def meet(of_left: int, of_right: int) -> np.ndarray:
        return np.einsum(left & of_left > 0, first, right & of_right > 0, second, result)

    return _any(*(flag * (meet(flag, NONZERO) | meet(NONZERO, flag)) for flag in _FLAGS))


def _moved(line: Any, inputs: list[Entries]) -> list[Entries] | None:
    """The flags where a linear primitive puts them, if its indices are known."""
    data = _LINEAR[line.primitive.name] or range(len(inputs))
    if any(one.value is None for n, one in enumerate(inputs) if n not in data):
        return None
    distinct = np.unique(np.concatenate([inputs[n].flags.ravel() for n in data]))
    if len(distinct) <= 1:
        return [Entries(_any(0, *distinct))] * len(line.outvars)

    def of_flag(flag: int) -> list[np.ndarray]:
        operands = [f & flag > 0 if n in data else value for n, (f, value) in enumerate(inputs)]
        return [flag * (result != 0) for result in _evaluate(line, operands)]

    return [Entries(_any(*parts)) for parts in zip(*map(of_flag, _FLAGS), strict=True)]


def _evaluate(line: Any, operands: list[Any]) -> list[np.ndarray]:
    operands = [np.asarray(v, a.aval.dtype) for v, a in zip(operands, line.invars, strict=True)]
    # The program's own mesh has nothing to do with these arrays.
    params = {name: None if "sharding" in name else value for name, value in line.params.items()}
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(NO_MESH):
        with jax.debug_nans(False):
            results = line.primitive.bind(*operands, **params)
        return list(map(np.asarray, results if line.primitive.multiple_results else [results]))
