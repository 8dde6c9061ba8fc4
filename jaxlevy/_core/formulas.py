"""Telling, without tracing it, that a function is a plain formula in its arguments and in numbers.

Tracing a one-line coefficient is a quarter of a small eager call. Whatever is in doubt is traced.
"""

import dis
import functools
import math
from collections.abc import Hashable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

_NUMBERS = bool, int, float, np.float32, np.float64
# Functions whose results follow from their arguments, by their `id`.
_PURE = {
    id(value): value
    for module in (jnp, jax.lax, jax.nn, jax.scipy.special, math)
    for name, value in vars(module).items()
    if callable(value) and name not in ("load", "fromfile") and not name.startswith("_")
} | {id(abs): abs}


@functools.lru_cache(256)
def _names_read(code: CodeType) -> list[list[str]] | None:
    """The outer names that it reads, with their attributes; `None` if it does more than that."""
    if any(isinstance(constant, CodeType) for constant in code.co_consts):
        return None
    chains, latest = [], []
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            chains.append(latest := [instruction.opname, instruction.argval])
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            latest.append(instruction.argval)
        elif instruction.opcode in dis.hasname or instruction.opcode in dis.hasfree:
            return None
        else:
            latest = []
    return chains


def _look_up(function: Any, scope: str, name: str, *attributes: str) -> Any:
    if scope == "LOAD_DEREF":
        value = function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
    else:
        value = function.__globals__.get(name, function.__builtins__.get(name))
    for attribute in attributes:
        value = vars(value).get(attribute) if type(value) is ModuleType else None
    return value


def as_formula(function: Any) -> Hashable | None:
    """Its code and all that it reads, if that is only numbers and JAX's own functions."""
    if type(function) is not FunctionType or (names := _names_read(function.__code__)) is None:
        return None
    values = [*(function.__defaults__ or ()), *(_look_up(function, *chain) for chain in names)]
    if function.__kwdefaults__ or not all(type(v) in _NUMBERS or id(v) in _PURE for v in values):
        return None
    # Equality alone would not tell 1 from 1.0, or 0.0 from -0.0.
    keys = ((type(v), v, math.copysign(1, v)) if type(v) in _NUMBERS else id(v) for v in values)
    return function.__code__, *keys
