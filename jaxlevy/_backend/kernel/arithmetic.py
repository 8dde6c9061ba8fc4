"""The elementwise primitives, with XLA's results where LLVM leaves them open."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlevy._backend.kernel import Unsupported
from jaxlevy._backend.kernel.code import BOOL, INDEX, Code, Value, Values

# The instruction for floats, signed integers and unsigned integers, and the same on constants.
_INSTRUCTIONS: dict[str, tuple[str, str, str, Any]] = {
    "add": ("fadd", "add", "add", np.add),
    "sub": ("fsub", "sub", "sub", np.subtract),
    "mul": ("fmul", "mul", "mul", np.multiply),
    "div": ("fdiv", "sdiv", "udiv", None),
    "rem": ("frem", "srem", "urem", None),
    "and": ("", "and", "and", np.bitwise_and),
    "or": ("", "or", "or", np.bitwise_or),
    "xor": ("", "xor", "xor", np.bitwise_xor),
    "shift_left": ("", "shl", "shl", np.left_shift),
    "shift_right_logical": ("", "lshr", "lshr", None),
    "shift_right_arithmetic": ("", "ashr", "ashr", None),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq", np.equal),
    "ne": ("fcmp une", "icmp ne", "icmp ne", np.not_equal),
    "lt": ("fcmp olt", "icmp slt", "icmp ult", np.less),
    "le": ("fcmp ole", "icmp sle", "icmp ule", np.less_equal),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt", np.greater),
    "ge": ("fcmp oge", "icmp sge", "icmp uge", np.greater_equal),
}
_NEUTRAL = {"add": 0, "mul": 1, "or": 0, "xor": 0}
_ON_FLAGS = {"add": "or", "mul": "and", "ne": "xor"}
_EXACT = {"fabs": np.abs, "floor": np.floor, "ceil": np.ceil, "roundeven": np.rint}

Number = Value | int | float


def _is_plain(*numbers: Any) -> bool:
    """Whether they are constants, and not subnormal: NumPy does not flush those to zero."""
    return all(
        x is not None and not (x.dtype.kind == "f" and 0 < abs(x) < np.finfo(x.dtype).tiny)
        for x in numbers
    )


class Arithmetic(Code):
    def alike(self, *numbers: Number) -> list[Value]:
        """Values of one type. A Python number takes the type of the others."""
        values = [x for x in numbers if isinstance(x, Value)]
        dtype, varying = values[0].dtype if values else INDEX, any(x.varying for x in values)
        return [
            self.spread(x, varying) if isinstance(x, Value) else self.constant(x, dtype, varying)
            for x in numbers
        ]

    def binary(self, name: str, first: Number, second: Number) -> Value:
        """One instruction. The caller keeps divisors and shifts in range."""
        if name in _NEUTRAL:
            for x, y in ((first, second), (second, first)):
                if isinstance(x, Value) and getattr(y, "constant", y) == _NEUTRAL[name]:
                    return x
        a, b = self.alike(first, second)
        if a.dtype == BOOL:
            name = _ON_FLAGS.get(name, name)
            if name not in ("and", "or", "xor"):
                return self.binary(name, self.convert(a, INDEX), self.convert(b, INDEX))
            for x, y in ((a, b), (b, a)):
                if name != "xor" and x.constant is not None:
                    absorbs = x.constant == (name == "or")
                    return self.constant(x.constant, BOOL) if absorbs else y
        *instructions, fold = _INSTRUCTIONS[name]
        known = fold and _is_plain(a.constant, b.constant)
        if known and _is_plain(number := fold(a.constant, b.constant)):
            return self.constant(number, number.dtype)
        instruction = instructions["fiu".find(a.dtype.kind)]
        text = f"{instruction} {a}, {b.text}"
        if "cmp" not in instruction:
            return self.emit(a.type, text, of=(a, b), dtype=a.dtype)
        type = self.type(BOOL, a.varying)
        widen = [f"sext <{self.lanes} x i1> $ to {type}"] * (a.varying and self.mask_bits > 1)
        return self.emit(type, text, *widen, of=(a, b), dtype=BOOL)

    def call(self, name: str, *numbers: Number, options: tuple[str, ...] = ()) -> Value:
        x, *_ = values = self.alike(*numbers)
        if name in _EXACT and _is_plain(x.constant):
            return self.constant(_EXACT[name](x.constant), x.dtype)
        text = self.intrinsic(f"{name}.{self.suffix(x)}", x.type, *values, *options)
        return self.emit(x.type, text, of=values, dtype=x.dtype)

    def _narrow(self, flag: Value) -> tuple[list[str], str]:
        """The steps that make a flag one bit a lane, and that operand."""
        if flag.varying and self.mask_bits > 1:
            return [f"icmp slt {flag}, zeroinitializer"], f"<{self.lanes} x i1> $"
        return [], str(flag)

    def select(self, flag: Value, yes: Number, no: Number) -> Value:
        a, b = self.alike(yes, no)
        if flag.constant is not None or a is b:
            chosen = yes if flag.constant else no
            return chosen if isinstance(chosen, Value) else self.constant(chosen, a.dtype)
        flag, a, b = (self.spread(x, flag.varying or a.varying) for x in (flag, a, b))
        steps, test = self._narrow(flag)
        return self.emit(a.type, *steps, f"select {test}, {a}, {b}", of=(flag, a, b), dtype=a.dtype)

    def lanes_of(self, flag: Value) -> Value:
        """An integer with a bit for each lane in which the flag holds."""
        steps, bits = self._narrow(self.spread(flag))
        steps.append(f"bitcast {bits} to i{self.lanes}")
        steps += [f"zext i{self.lanes} $ to i64"] * (self.lanes < 64)
        return self.emit("i64", *steps, of=[self.spread(flag)])

    def any(self, flag: Value) -> Value:
        return self.binary("ne", self.lanes_of(flag), 0) if flag.varying else flag

    def _cast(self, how: str, x: Value, dtype: np.dtype) -> Value:
        type = self.type(dtype, x.varying)
        return self.emit(type, f"{how} {x} to {type}", of=[x], dtype=dtype)

    def bitcast(self, x: Value, dtype: np.dtype) -> Value:
        if x.constant is not None:
            return self.constant(x.constant.view(dtype), dtype)
        return self._cast("bitcast", x, dtype)

    def bits(self, x: Value) -> Value:
        return self.bitcast(x, np.dtype(f"i{x.dtype.itemsize}"))

    def convert(self, x: Value, dtype: np.dtype) -> Value:
        old, new = x.dtype.kind, dtype.kind
        if x.dtype == dtype:
            return x
        if new == "b":
            return self.binary("ne", x, 0)
        if old == "b":
            return self.select(x, self.constant(1, dtype), 0)
        if old == "f" and new != "f":
            return self._saturated(x, dtype)
        if _is_plain(x.constant) and _is_plain(x.constant.astype(dtype)):
            return self.constant(x.constant, dtype)
        growth = dtype.itemsize - x.dtype.itemsize
        if new == "f":
            how = {"f": "fpext" if growth > 0 else "fptrunc", "i": "sitofp", "u": "uitofp"}[old]
        else:
            how = "trunc" if growth < 0 else "bitcast" if not growth else "sz"[old == "u"] + "ext"
        return self._cast(how, x, dtype)

    def _saturated(self, x: Value, dtype: np.dtype) -> Value:
        """The nearest end of the range for what lies outside it, and 0 for NaN."""
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        above = self.select(self.binary("gt", x, float(low)), x, float(low))
        whole = self._cast("fptosi" if low else "fptoui", above, dtype)
        whole = self.select(self.binary("ge", x, float(high + 1)), high, whole)
        return self.select(self.binary("eq", x, x), whole, 0) if low else whole

    def extreme(self, name: str, first: Number, second: Number) -> Value:
        """`min` or `max`. NaN wins, and -0 is below 0."""
        a, b = self.alike(first, second)
        if a.dtype == BOOL:
            return self.binary("or" if name == "max" else "and", a, b)
        if a.dtype.kind != "f":
            if _is_plain(a.constant, b.constant):
                return self.constant(getattr(np, name)([a.constant, b.constant]), a.dtype)
            return self.call("su"[a.dtype.kind == "u"] + name, a, b)
        for x, bound in ((a, b), (b, a)):
            # Against a constant, one comparison gets both right.
            if _is_plain(c := bound.constant) and c == c and (c or not np.signbit(c)):
                test = "lt" if name == "min" else "gt" if c else "ge"
                return self.select(self.binary(test, bound, x), bound, x)
        return self.call(f"{name}imum", a, b)

    def clamp(self, low: Number, x: Value, high: Number) -> Value:
        return self.extreme("min", self.extreme("max", x, low), high)

    def divide(self, name: str, a: Value, b: Value) -> Value:
        """`div` or `rem`. For integers, `a / 0` has every bit set and `a % 0` is `a`."""
        if a.dtype.kind == "f":
            return self.binary(name, a, b)
        zero = self.binary("eq", b, 0)
        minus = self.binary("eq", b, -1) if a.dtype.kind == "i" else self.constant(False, BOOL)
        result = self.binary(name, a, self.select(self.binary("or", zero, minus), 1, b))
        if name == "rem":
            return self.select(zero, a, result)
        return self.select(zero, -1, self.select(minus, self.negate(a), result))

    def shift(self, name: str, a: Value, by: Value) -> Value:
        width, count = 8 * a.dtype.itemsize, self.convert(by, np.dtype(f"u{by.dtype.itemsize}"))
        fits = self.binary("lt", count, width)
        if name == "shift_right_arithmetic":
            return self.binary(name, a, self.select(fits, by, width - 1))
        return self.select(fits, self.binary(name, a, by), 0)

    def negate(self, x: Value) -> Value:
        if x.dtype.kind != "f":
            return self.binary("sub", 0, x)
        if x.constant is not None:
            return self.constant(-x.constant, x.dtype)
        return self.emit(x.type, f"fneg {x}", of=[x], dtype=x.dtype)

    def absolute(self, x: Value) -> Value:
        return (
            self.call("fabs", x) if x.dtype.kind == "f" else self.extreme("max", x, self.negate(x))
        )

    def sign(self, x: Value) -> Value:
        if x.dtype.kind != "f":
            return self.clamp(-1 if x.dtype.kind == "i" else 0, x, 1)
        size = self.select(self.binary("eq", x, 0), 0, self.constant(1, x.dtype))
        return self.select(self.binary("eq", x, x), self.call("copysign", size, x), x)

    def multiply_add(self, a: Value, b: Value, c: Value) -> Value:
        if a.dtype.kind != "f" or 1 in (a.constant, b.constant) or c.constant == 0:
            return self.binary("add", self.binary("mul", a, b), c)
        return self.call("fmuladd", a, b, c)

    def rank(self, x: Value) -> Value:
        """An integer that orders floats totally, from -NaN through -0 and 0 to NaN."""
        if x.dtype.kind != "f":
            return x
        bits = self.bits(x)
        flipped = self.binary("xor", bits, np.iinfo(bits.dtype).max)
        return self.select(self.binary("lt", bits, 0), flipped, bits)

    def next_after(self, x: Value, target: Value) -> Value:
        bits, size = self.bits(x), self.bits(self.absolute(x))
        shrinks = self.binary("lt", self.rank(target), self.rank(x))
        shrinks = self.binary("xor", shrinks, self.binary("lt", bits, 0))
        moved = self.select(shrinks, self.binary("sub", bits, 1), self.binary("add", bits, 1))
        least = self.call("copysign", self.bitcast(self.constant(1, bits.dtype), x.dtype), target)
        new = self.select(self.binary("eq", size, 0), least, self.bitcast(moved, x.dtype))
        zeros = self.binary("eq", self.binary("or", size, self.bits(self.absolute(target))), 0)
        same = self.binary("or", zeros, self.binary("eq", bits, self.bits(target)))
        new = self.select(self.binary("eq", target, target), self.select(same, target, new), target)
        return self.select(self.binary("eq", x, x), new, x)

    def choose(self, which: Value, *cases: Value) -> Value:
        if which.dtype == BOOL:
            return self.select(which, cases[-1], cases[0])
        result = cases[0]
        for number, case in enumerate(cases[1:]):
            result = self.select(self.binary("gt", which, number), case, result)
        return result

    def apply(self, name: str, values: Values, dtype: np.dtype) -> Value:
        """The primitive of this name, whose result has the `dtype`."""
        if name == "convert_element_type":
            return self.convert(values[0], dtype)
        if name == "bitcast_convert_type":
            return self.bitcast(values[0], dtype)
        if name not in _RULES or (result := _RULES[name](self, *values)).dtype != dtype:
            raise Unsupported(f"the primitive {name}, from {values[-1].dtype} to {dtype}")
        return result


def _named(method: Callable[..., Value], *names: str, **aliases: str) -> dict[str, Any]:
    def rule(name: str, code: Arithmetic, *values: Value) -> Value:
        return method(code, name, *values)

    pairs = {name: name for name in names} | aliases
    return {primitive: functools.partial(rule, name) for primitive, name in pairs.items()}


_RULES: dict[str, Callable[..., Value]] = {
    **_named(Arithmetic.binary, *_INSTRUCTIONS, add_any="add"),
    **_named(Arithmetic.divide, "div", "rem"),
    **_named(Arithmetic.shift, "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    **_named(Arithmetic.extreme, "min", "max"),
    **_named(Arithmetic.call, "sqrt", "floor", "ceil", "round", "roundeven", "fma"),
    **_named(Arithmetic.call, population_count="ctpop"),
    **_named(
        lambda code, name, a, b: code.binary(name, code.rank(a), code.rank(b)),
        eq_to="eq",
        lt_to="lt",
        le_to="le",
    ),
    "abs": Arithmetic.absolute,
    "clamp": Arithmetic.clamp,
    "clz": lambda code, x: code.call("ctlz", x, options=("i1 false",)),
    "fmuladd": Arithmetic.multiply_add,
    "is_finite": lambda code, x: code.binary("lt", code.absolute(x), np.inf),
    "neg": Arithmetic.negate,
    "nextafter": Arithmetic.next_after,
    "not": lambda code, x: code.binary("xor", x, -1),
    "select_n": Arithmetic.choose,
    "sign": Arithmetic.sign,
}
ELEMENTWISE = {*_RULES, "convert_element_type", "bitcast_convert_type"}
