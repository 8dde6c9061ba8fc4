"""Doing once the part of a staged function that does not need its arguments.

A gradient in a spline's values, for one, then goes back through its cubics once, and not in each
step of each path. For values, the compilers do as much themselves.
"""

import functools
from typing import Any

import jax
from jax.extend.core import Literal

from .arrays import is_traced
from .raising import GIVE_NAN, treatment
from .sharding import plain_jit
from .staging import Program, Staged


def hoisted(staged: Staged) -> Staged:
    """The same function, whose parameters include the results of that work."""
    # Without `throw`, a failed path's NaN would meet that work outside the paths' masks.
    if not is_traced(staged) or treatment.value == GIVE_NAN:
        return staged
    if (programs := _split(staged.program, len(staged.parameters))) is None:
        return staged
    results = _run(Staged(staged.constants, staged.parameters, programs[0]))
    return Staged(staged.constants, [*staged.parameters, *results], programs[1])


@plain_jit
def _run(staged: Staged) -> Any:
    return staged()


def _variables(atoms: Any) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


@functools.lru_cache(maxsize=256)
def _split(program: Program, parameters: int) -> tuple[Program, Program] | None:
    """The work on the constants and parameters alone, and the rest; `None` if there is no gain."""
    jaxpr: Any = program.jaxpr
    given, arguments = jaxpr.invars[:parameters], jaxpr.invars[parameters:]
    if not all(v.aval.sharding.mesh.empty for v in [*jaxpr.constvars, *jaxpr.invars]):
        return None  # Sharding would have to be put back into the types of the results.
    early, late, before, after = {*jaxpr.constvars, *given}, set(arguments), [], []
    for line in jaxpr.eqns:
        reads = _variables(line.invars)
        if line.effects or reads & late:
            late.update(line.outvars)
            after.append(line)
        elif reads & early:
            early.update(line.outvars)
            before.append(line)
        else:  # Literals stay so, since an index that is known is cheaper.
            before.append(line)
            after.append(line)
    # Compilers move scalar work out of a loop themselves.
    if all(v.aval.size <= 1 for line in before for v in _variables(line.invars) & early):
        return None
    needed = early & _variables([*(v for line in after for v in line.invars), *jaxpr.outvars])
    results = [variable for line in before for variable in line.outvars if variable in needed]
    first = jaxpr.replace(invars=given, outvars=results, eqns=before, effects=frozenset())
    second = jaxpr.replace(invars=[*given, *results, *arguments], eqns=after)
    return Program(first, jax.tree.structure([0] * len(results))), Program(
        second, program.structure
    )
