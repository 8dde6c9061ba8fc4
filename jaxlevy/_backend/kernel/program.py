"""A jaxpr as a flat program: calls inlined, and repeated or invariant work done once.

Only `scan`, `while` and `cond` keep blocks of their own, which read outer variables directly.
A random key is a `uint64`, whose bytes are those of its two words.
"""

import functools
import math
import typing
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Literal

from jaxlevy._backend.kernel import Unsupported
from jaxlevy._backend.kernel.code import Scope
from jaxlevy._backend.kernel.elementary import EXPANSIONS
from jaxlevy._backend.kernel.lowerings import LOWERINGS

_CALLS = {"jit", "closed_call", "call", "eval_jaxpr", "remat2", "composite"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_IDENTITIES = {"copy", "device_put", "name", "optimization_barrier", "random_clone", "stage"}
_IDENTITIES |= {"stop_gradient", "pvary", "reshard", "sharding_constraint", "layout_constraint"}
_ALIASES = {"random_wrap": "bitcast_convert_type", "random_unwrap": "bitcast_convert_type"}
_ALIASES |= {"squeeze": "reshape"}
# These do nothing if they keep the shape and the type.
_CASTS = {"convert_element_type", "bitcast_convert_type", "broadcast_in_dim", "reshape"}


class Var:
    __slots__ = ("constant", "depth", "dtype", "shape", "size")

    def __init__(self, shape: Sequence[int], dtype: Any, depth: int = 0):
        self.shape, self.size, self.depth = tuple(shape), math.prod(shape), depth
        self.dtype: Any = np.dtype(np.uint64) if str(dtype) == "key<fry>" else dtype
        self.constant: np.ndarray | None = None


def constant(value: Any, dtype: Any) -> Var:
    var = Var(np.shape(value), dtype)
    if str(dtype) == "key<fry>":
        with jax.ensure_compile_time_eval():
            value = np.array(jax.random.key_data(value)).view(np.uint64).reshape(var.shape)
    if isinstance(var.dtype, np.dtype):
        var.constant = np.asarray(value, var.dtype)
    return var


class Block:
    def __init__(self, params: Sequence[Var], ops: Sequence["Op"], results: Sequence[Var]):
        self.params, self.ops, self.results = list(params), list(ops), list(results)


class Op:
    """A primitive at work.

    A loop's first block is its body. The first `carried` of the loop's inputs and results, and of
    the body's params and results, are the carry. A `while` has a test with the same params.
    `reads` adds to the inputs what the blocks read from outside, once `prune` has run.
    """

    def __init__(
        self,
        name: str,
        inputs: Sequence[Var],
        results: Sequence[Var],
        params: dict[str, Any] | None = None,
        blocks: Sequence[Block] = (),
    ):
        self.name, self.inputs, self.results = name, list(inputs), list(results)
        self.params, self.blocks = params or {}, blocks
        self.carried, self.reads = 0, self.inputs


def _trace(fn: Callable[..., Any], avals: Sequence[Any]) -> Any:
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(lambda *operands: jax.tree.leaves(fn(*operands)))(*avals)


def expansion(name: str, dtypes: tuple[np.dtype, ...], params: tuple[Any, ...]) -> Block:
    """An elementary function of scalars, in the primitives that are instructions."""
    fn = functools.partial(EXPANSIONS[name], **dict(params))
    with jax.enable_x64(any(dtype.itemsize == 8 for dtype in dtypes)):
        jaxpr = _trace(fn, [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes])
        flattener, operands = Flattener(), [Var((), dtype) for dtype in dtypes]
        results = flattener.inline(jaxpr, operands)
    return Block(operands, flattener.scope.items, results)


class Flattener:
    def __init__(self):
        self.scope = Scope()
        self.scalars: dict[Any, Var] = {}
        self.known: dict[Any, tuple[Scope, list[Var]]] = {}

    def constant(self, value: Any, dtype: Any) -> Var:
        var = constant(value, dtype)
        if var.constant is None or var.shape:
            return var
        return self.scalars.setdefault((var.constant.tobytes(), var.dtype), var)

    def inline(self, closed: Any, operands: Sequence[Var]) -> list[Var]:
        jaxpr = getattr(closed, "jaxpr", closed)
        found = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            found[var] = self.constant(value, var.aval.dtype)

        def read(atom: Any) -> Var:
            if isinstance(atom, Literal):
                return self.constant(atom.val, typing.cast(Any, atom.aval).dtype)
            return found[atom]

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, [read(atom) for atom in eqn.invars])
            found.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def block(self, jaxpr: Any, outer: Sequence[Var], own: Sequence[Var], counted: bool) -> Block:
        """The jaxpr of `outer` variables, and then of params like those in `own`."""
        parent, self.scope = self.scope, Scope(self.scope, counted)
        params = [Var(var.shape, var.dtype, self.scope.depth) for var in own]
        results = self.inline(jaxpr, [*outer, *params])
        return self.close(parent, params, results)

    def close(self, parent: Scope, params: Sequence[Var], results: Sequence[Var]) -> Block:
        scope, self.scope = self.scope, parent
        scope.open = False
        return Block(params, scope.items, results)

    def pure(
        self, name: str, inputs: Sequence[Var], like: Sequence[Any], **params: Any
    ) -> list[Var]:
        key = name, *inputs, *params.items(), *((a.shape, a.dtype) for a in like)
        scope, results = self.known.get(key, (None, []))
        if scope is None or not scope.open:
            scope = self.scope.homes[max([var.depth for var in inputs], default=0)]
            results = [Var(a.shape, a.dtype, scope.depth) for a in like]
            scope.items.append(Op(name, inputs, results, params))
            self.known[key] = scope, results
        return results

    def _here(self, eqn: Any, inputs: Sequence[Var], *blocks: Block, carried: int = 0) -> list[Var]:
        results = [Var(v.aval.shape, v.aval.dtype, self.scope.depth) for v in eqn.outvars]
        self.scope.items.append(op := Op(eqn.primitive.name, inputs, results, eqn.params, blocks))
        op.carried = carried
        return results

    def _traced(self, eqn: Any, fn: Callable[..., Any], inputs: list[Var]) -> list[Var]:
        results = self.inline(_trace(fn, [atom.aval for atom in eqn.invars]), inputs)
        wanted = [Var(v.aval.shape, v.aval.dtype) for v in eqn.outvars]
        if [(v.shape, v.dtype) for v in results] != [(v.shape, v.dtype) for v in wanted]:
            raise Unsupported(f"the primitive {eqn.primitive.name}, with these types")
        return results

    def _equation(self, eqn: Any, inputs: list[Var]) -> list[Var]:
        name, params = str(_ALIASES.get(eqn.primitive.name, eqn.primitive.name)), eqn.params
        if name in _CALLS:
            inner = next(params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in params)
            return self.inline(inner, inputs)
        if name in _IDENTITIES:
            return inputs
        if hasattr(params.get("call"), "value"):
            return self._traced(eqn, params["call"].value, inputs)
        if name == "call_hi_primitive":
            return self._traced(eqn, functools.partial(eqn.primitive.to_lojax, **params), inputs)
        if not all(isinstance(v.aval, jax.core.ShapedArray) for v in eqn.outvars):
            raise Unsupported(f"the primitive {name}, whose result is not an array")
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(eqn, inputs)
        if eqn.effects:
            raise Unsupported(f"the primitive {name}, which has a side effect")
        if name in LOWERINGS:
            return self._traced(eqn, functools.partial(LOWERINGS[name], **params), inputs)
        if name in ("any_path", "empty", "empty2"):
            return self._here(eqn, inputs)
        like = [Var(v.aval.shape, v.aval.dtype) for v in eqn.outvars]
        return self._simple(name, inputs, like, params)

    def _simple(self, name: str, inputs: list[Var], like: list[Var], params: Any) -> list[Var]:
        x = inputs[0] if inputs else like[0]
        if name == "reshape":
            if "new_sizes" in params and params["dimensions"]:
                order = tuple(params["dimensions"])
                turned = Var([x.shape[axis] for axis in order], x.dtype)
                [x] = inputs = self.pure("transpose", [x], [turned], permutation=order)
            params = {}
        if name in _CASTS and (x.shape, x.dtype) == (like[0].shape, like[0].dtype):
            order = list(params.get("broadcast_dimensions", ()))
            if order == sorted(order):
                return [x]
        if name == "reduce_precision":
            info = np.finfo(x.dtype)
            if params["exponent_bits"] >= info.nexp and params["mantissa_bits"] >= info.nmant:
                return [x]
        if name == "square" or (name == "integer_pow" and params["y"] == 2):
            return self.pure("mul", [x, x], like)
        if name == "round":
            name = "roundeven" if params["rounding_method"] else "round"
        if name == "div" and x.dtype in (np.float32, np.float64):
            # XLA too divides by a constant through its reciprocal.
            divisor = inputs[1].constant
            if divisor is not None and not divisor.shape and 1e-30 < abs(divisor) < 1e30:
                return self.pure("mul", [x, self.constant(1 / divisor, x.dtype)], like)
        return self.pure(name, inputs, like, **params)

    def _scan(self, eqn: Any, inputs: list[Var]) -> list[Var]:
        params = eqn.params
        if "num_consts" in params:
            fixed, carried = params["num_consts"], params["num_carry"]
        else:
            fixed, carried, _ = map(len, params["ft_in"].unpack())
        rows = [Var(var.shape[1:], var.dtype) for var in inputs[fixed + carried :]]
        own = [*inputs[fixed : fixed + carried], *rows]
        body = self.block(params["jaxpr"], inputs[:fixed], own, params["length"] > 0)
        return self._here(eqn, inputs[fixed:], body, carried=carried)

    def _while(self, eqn: Any, inputs: list[Var]) -> list[Var]:
        split = eqn.params["cond_nconsts"]
        fixed = split + eqn.params["body_nconsts"]
        body = self.block(eqn.params["body_jaxpr"], inputs[split:fixed], inputs[fixed:], False)
        test = self.block(eqn.params["cond_jaxpr"], [*inputs[:split], *body.params], [], False)
        test.params = list(body.params)
        return self._here(eqn, inputs[fixed:], body, test, carried=len(body.params))

    def _cond(self, eqn: Any, inputs: list[Var]) -> list[Var]:
        branches = eqn.params["branches"]
        for platforms, branch in zip(
            eqn.params.get("branches_platforms") or (), branches, strict=False
        ):
            if platforms is None or "cpu" in platforms:
                return self.inline(branch, inputs[1:])
        return self._here(
            eqn, inputs[:1], *(self.block(b, inputs[1:], [], False) for b in branches)
        )


def flatten(program: Any, own: Sequence[bool]) -> tuple[list[Var], Block, Block]:
    """The inputs, the work that all paths share, and the work of a path on the inputs it owns."""
    flattener = Flattener()
    shared = flattener.scope
    flattener.scope = Scope(shared, counted=True)
    inputs = [Var(a.shape, a.dtype, int(o)) for a, o in zip(program.in_avals, own, strict=True)]
    results = flattener.inline(program, inputs)
    path = flattener.close(shared, [var for var in inputs if var.depth], results)
    return inputs, Block([var for var in inputs if not var.depth], shared.items, []), path
