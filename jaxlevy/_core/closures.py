"""What a traced function holds, other than arrays: Python floats, and `jax.Ref`s."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var, jaxprs_in_params
from jax.ref import AbstractRef
from jaxtyping import Array


@functools.lru_cache(1024)
def _first_floats(*_outline: Hashable) -> dict[tuple[int, int], bytes]:
    """The floats of the first program that had this outline, by their places in it."""
    return {}


def changed_floats_as_constants(closed: Any) -> Any:
    """The same traced function, with a constant for each float that differs from the first time.

    A Python float is traced as a literal of the program, so each of its values would compile. Those
    that do not change stay literals, from which a compiler can gain.
    """
    jaxpr = closed.jaxpr
    rows = [*(line.invars for line in jaxpr.eqns), jaxpr.outvars]
    floats: dict[tuple[int, int], Any] = {
        (i, j): atom
        for i, row in enumerate(rows)
        for j, atom in enumerate(row)
        if isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)  # pyright: ignore[reportAttributeAccessIssue]
    }
    types = ((place, atom.aval) for place, atom in floats.items())
    first = _first_floats(*(line.primitive for line in jaxpr.eqns), *types)
    variables, values = {}, []
    for place, atom in floats.items():
        value = np.array(atom.val, atom.aval.dtype)
        if first.setdefault(place, value.tobytes()) != value.tobytes():
            variables[place] = Var(atom.aval)
            values.append(value)
    if not variables:
        return closed
    rows = [[variables.get((i, j), v) for j, v in enumerate(row)] for i, row in enumerate(rows)]
    lines = [line.replace(invars=row) for line, row in zip(jaxpr.eqns, rows[:-1], strict=True)]
    constants = [*jaxpr.constvars, *variables.values()]
    jaxpr = jaxpr.replace(constvars=constants, eqns=lines, outvars=rows[-1])
    return closed.replace(jaxpr=jaxpr, consts=[*closed.consts, *values])


def uses_refs(jaxpr: Any) -> bool:
    return any(
        any(isinstance(atom.aval, AbstractRef) for atom in (*line.invars, *line.outvars))
        or any(map(uses_refs, jaxprs_in_params(line.params)))
        for line in jaxpr.eqns
        if line.effects
    )


def without_refs(closed: Any) -> Callable[..., list[Array]]:
    """A traced function again, on the values that its `Ref`s hold now. Its own become arrays."""
    # Pallas takes a while to import, and has the only public way to thread state through a program.
    from jax.experimental.pallas import run_state

    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects):
        raise TypeError(
            "A function of the model writes to a jax.Ref from outside it, which all paths and "
            "steps would share in no fixed order. Only read it, and carry what changes in the "
            "state or a tracker."
        )
    shared = [isinstance(constant, jax.Ref) for constant in closed.consts]
    constants = [c[...] if is_ref else c for c, is_ref in zip(closed.consts, shared, strict=True)]

    def in_place(refs: tuple[list[Any], ...]) -> None:
        read = [ref if is_ref else ref[...] for ref, is_ref in zip(refs[0], shared, strict=True)]
        values = jax.core.eval_jaxpr(closed.jaxpr, read, *(ref[...] for ref in refs[1]))
        for ref, value in zip(refs[2], values, strict=True):
            ref[...] = jnp.asarray(value, ref.dtype)

    def pure(*inputs: Array) -> list[Array]:
        arrays = constants, list(inputs), [jnp.zeros(a.shape, a.dtype) for a in closed.out_avals]
        line = jax.make_jaxpr(run_state(in_place))(arrays).eqns[-1]
        # The rule that runs it eagerly is the one that turns reads and writes into plain JAX.
        after = line.primitive.impl(*map(jnp.asarray, jax.tree.leaves(arrays)), **line.params)
        return after[len(constants) + len(inputs) :]

    return pure
