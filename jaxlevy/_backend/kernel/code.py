"""Writes LLVM's text form: values, instructions, branches and loops.

A value is `varying` if it differs between lanes, and is then a vector. Otherwise it is uniform,
and a scalar. No instruction can trap, so a pure one is written once, outside the loops that it
does not depend on. That leaves LLVM little to do but choose registers.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

BOOL, BYTE, INDEX, LONG = map(np.dtype, (bool, np.uint8, np.int32, np.int64))


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}," in self.features + ","

    @property
    def register(self) -> int:
        """The bytes in a vector register."""
        return 64 if self.has("avx512vl") else 32 if self.has("avx2") else 16


class Scope:
    """A branch or a loop's body while it is being written.

    `homes[depth]` is where to put work whose innermost operand is at that depth. Work leaves only
    a `counted` loop, which is sure to run, and so a rare branch keeps its own.
    """

    def __init__(self, parent: "Scope | None" = None, counted: bool = False):
        homes = parent.homes if parent else []
        self.homes: list[Scope] = [self if h is parent and not counted else h for h in homes]
        self.homes.append(self)
        self.depth, self.open, self.label = len(homes), True, "entry"
        self.items: list[Any] = []


class Value:
    """An operand. `dtype` means nothing for a pointer, and `constant` is its number, if known."""

    __slots__ = ("constant", "dtype", "scope", "sum", "text", "type", "varying")

    def __init__(self, text: str, type: str, dtype: np.dtype, varying: bool, scope: Scope):
        self.text, self.type, self.scope = text, type, scope
        self.dtype, self.varying = dtype, varying
        self.constant: Any = None
        self.sum: tuple[Value, int] | None = None  # Another value and a number, if it is their sum.

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


Values = Sequence[Value]


class Code:
    def __init__(self, processor: Processor, lanes: int, precision: int):
        self.processor, self.lanes = processor, lanes
        # Without mask registers, LLVM would pack a vector of bits into bytes at every branch.
        self.mask_bits = 1 if processor.has("avx512vl") else 8 * precision
        self.scope = self.entry = Scope()
        self.globals: dict[str, None] = {}
        self.names = map("v{}".format, itertools.count())
        self.known: dict[Any, Value] = {}

    def type(self, dtype: np.dtype, varying: bool) -> str:
        if dtype.kind == "f":
            scalar = "float" if dtype.itemsize == 4 else "double"
        elif dtype.kind == "b":
            scalar = f"i{self.mask_bits if varying else 1}"
        else:
            scalar = f"i{8 * dtype.itemsize}"
        return f"<{self.lanes} x {scalar}>" if varying else scalar

    def constant(self, number: Any, dtype: np.dtype, varying: bool = False) -> Value:
        number = np.asarray(number).astype(dtype)[()]
        key = number.tobytes(), dtype, varying
        if key not in self.known:
            if dtype.kind == "f":
                text = f"0x{np.float64(number).view(np.uint64):016X}"
            else:
                text = str(-int(number) if dtype.kind == "b" else number)
            type = self.type(dtype, varying)
            text = f"splat ({type.split()[-1][:-1]} {text})" if varying else text
            self.known[key] = Value(text, type, dtype, varying, self.entry)
            self.known[key].constant = number
        return self.known[key]

    def argument(self, name: str, type: str) -> Value:
        return Value(name, type, LONG, False, self.entry)

    def emit(self, type: str, *steps: str, of: Values | None, dtype: np.dtype = LONG) -> Value:
        """Writes instructions, in which `$` is the result of the one before.

        `of` has the operands of a pure instruction. Without it the instruction stays where it is.
        """
        scope = self.scope
        if of is not None:
            known = self.known.get(steps)
            if known and known.scope.open and known.scope.depth <= scope.depth:
                return known
            scope = scope.homes[max([value.scope.depth for value in of], default=0)]
        name = ""
        for step in steps:
            step, name = step.replace("$", name), f"%{next(self.names)}"
            scope.items.append(f"{name} = {step}")
        value = Value(name, type, dtype, type[0] == "<", scope)
        if of is not None:
            self.known[steps] = value
        return value

    def do(self, instruction: str) -> None:
        self.scope.items.append(instruction)

    def intrinsic(self, name: str, type: str, *arguments: Value | str) -> str:
        """The instruction that calls it. An argument in text starts with its type."""
        types = [a.type if isinstance(a, Value) else a.rsplit(" ", 1)[0] for a in arguments]
        self.globals[f"declare {type} @llvm.{name}({', '.join(types)})"] = None
        return f"call {type} @llvm.{name}({', '.join(map(str, arguments))})"

    def suffix(self, value: Value) -> str:
        """How the name of an intrinsic spells the type."""
        scalar = f"{'f' if value.dtype.kind == 'f' else 'i'}{8 * value.dtype.itemsize}"
        return f"v{self.lanes}{scalar}" if value.varying else scalar

    def spread(self, value: Value, varying: bool = True) -> Value:
        """The value in every lane, if `varying`."""
        if value.varying or not varying:
            return value
        if value.constant is not None:
            return self.constant(value.constant, value.dtype, True)
        type, scalar, steps = self.type(value.dtype, True), str(value), []
        if value.dtype == BOOL and self.mask_bits > 1:
            scalar, steps = f"i{self.mask_bits} $", [f"sext {value} to i{self.mask_bits}"]
        steps.append(f"insertelement {type} poison, {scalar}, i32 0")
        steps.append(f"shufflevector {type} $, {type} poison, <{self.lanes} x i32> zeroinitializer")
        return self.emit(type, *steps, of=[value], dtype=value.dtype)

    def shuffle(self, first: Value, second: Value, picks: Sequence[int]) -> Value:
        type = f"<{len(picks)} x {first.type.split()[-1]}"
        order = f"<{len(picks)} x i32> <{', '.join(f'i32 {pick}' for pick in picks)}>"
        text = f"shufflevector {first}, {second}, {order}"
        return self.emit(type, text, of=[first, second], dtype=first.dtype)

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        """Writes to a scope around this one, ahead of the branch or loop that is open in it."""
        outer, self.scope = self.scope, scope
        yield
        self.scope = outer

    def _enter(self, counted: bool = False) -> tuple[Scope, str]:
        self.scope = Scope(self.scope, counted)
        self.scope.label = next(self.names)
        return self.scope, self.scope.label

    def _like(self, value: Value, text: str | None = None) -> Value:
        text = text or f"%{next(self.names)}"
        return Value(text, value.type, value.dtype, value.varying, self.scope)

    def branch(
        self, flag: Value, yes: Callable[[], Values], no: Callable[[], Values], likely: bool = False
    ) -> Values:
        """`yes() if flag else no()`, for a uniform flag. A `likely` `yes` gets the registers."""
        if flag.constant is not None:
            return yes() if flag.constant else no()
        outer, end, lines, starts, sides = self.scope, next(self.names), [], [], []
        for side in (yes, no):
            scope, start = self._enter()
            sides.append((side(), scope))
            lines += [f"{start}:", *scope.items, f"br label %{end}"]
            starts.append(f"label %{start}")
            scope.open, self.scope = False, outer
        weights = ', !prof !{!"branch_weights", i32 100, i32 1}' * likely
        outer.items += [f"br {flag}, {', '.join(starts)}{weights}", *lines, f"{end}:"]
        outer.label = end
        results = [self._like(value) for value in sides[0][0]]
        for n, result in enumerate(results):
            sources = ", ".join(f"[{values[n].text}, %{scope.label}]" for values, scope in sides)
            self.do(f"{result.text} = phi {result.type} {sources}")
        return results

    def loop(
        self,
        carry: Values,
        test: Callable[[Values], Value],
        body: Callable[[Values], Values],
        counted: bool = False,
    ) -> Values:
        """`while test(carry): carry = body(carry)`. Only what starts out varying may vary."""
        outer, end = self.scope, next(self.names)
        head, top = self._enter(counted)
        now = [self._like(value) for value in carry]
        flag = test(now)
        inner, start = self._enter()
        new = [self.spread(a, b.varying) for a, b in zip(body(now), now, strict=True)]
        head.open, inner.open, self.scope = False, False, outer
        outer.items += [f"br label %{top}", f"{top}:"]
        for value, first, later in zip(now, carry, new, strict=True):
            sources = f"[{first.text}, %{outer.label}], [{later.text}, %{inner.label}]"
            self.do(f"{value.text} = phi {value.type} {sources}")
        outer.items += [*head.items, f"br {flag}, label %{start}, label %{end}", f"{start}:"]
        outer.items += [*inner.items, f"br label %{top}", f"{end}:"]
        outer.label = end
        return [self._like(value, value.text) for value in now]
