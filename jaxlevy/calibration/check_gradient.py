"""`check_gradient`: a gradient against finite differences on the same keys."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import stdtrit

from .._core.arrays import as_count
from .._core.raising import noting
from .arguments import as_real_scalar, check_call
from .differences import (
    NEGLIGIBLE,
    Differences,
    Line,
    PerKey,
    at_a_good_step,
    differences,
    standard_error,
)
from .selection import Leaf, select

# The chance that noise makes any entry suspect. To be wrong, it must fail on new keys too.
_LEVEL = 0.005
# The rounding of a value, in units of its last place.
_ROUNDINGS = 4
_MOST_ROWS = 24
_REDUCE = "Reduce it, as with .mean(), or of an Estimate return its value."
_WRONG, _NO_POWER = "WRONG", "no power"
_ADVICE = {
    _WRONG: "the gradient misses a change of the mean. Smooth each step in fn, such as a "
    'comparison, or for a rate of jumps use gradient="score".',
    _NO_POWER: "the tolerance is as large as the derivative. Unless that is 0, use more paths or "
    "keys.",
}


class _Row(NamedTuple):
    name: str
    gradient: float
    differences: float
    stderr: float
    tolerance: float

    @property
    def verdict(self) -> str:
        if not abs(self.gradient - self.differences) <= self.tolerance < np.inf:
            return _WRONG
        if self.gradient == self.differences == self.stderr == 0:
            return "no effect"
        return "ok" if self.tolerance < abs(self.differences) else _NO_POWER


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientReport:
    """What `check_gradient` found. It prints as a table."""

    ok: bool
    gradient: PyTree
    differences: PyTree
    stderr: PyTree
    _rows: tuple[_Row, ...]

    def __repr__(self) -> str:
        rows, verdicts = self._rows, [row.verdict for row in self._rows]
        if len(rows) > _MOST_ROWS:
            rows = sorted(rows, key=lambda row: (row.verdict != _WRONG, row.verdict != _NO_POWER))
        width = max(len(row.name) for row in rows[:_MOST_ROWS])
        lines = [
            f"Gradient {'ok' if self.ok else 'NOT ok'}: of {len(rows)} checked, "
            f"{verdicts.count(_WRONG)} wrong and {verdicts.count(_NO_POWER)} with no power",
            " " * width + "".join(f"{title:>13}" for title in _Row._fields[1:]),
        ]
        lines += [
            f"{row.name:<{width}}{row.gradient:13.5g}{row.differences:13.5g}{row.stderr:13.2g}"
            f"{row.tolerance:13.2g}  {row.verdict}"
            for row in rows[:_MOST_ROWS]
        ]
        if len(rows) > _MOST_ROWS:
            lines.append(f"and {len(rows) - _MOST_ROWS} more")
        lines += [f"{verdict}: {text}" for verdict, text in _ADVICE.items() if verdict in verdicts]
        return "\n".join(lines)


def check_gradient(
    fn: Callable[[PyTree, PRNGKeyArray], ArrayLike],
    model: PyTree,
    *,
    key: PRNGKeyArray,
    keys: int = 32,
    step: float = 0.05,
    trainable: Callable[[PyTree], PyTree] | None = None,
) -> GradientReport:
    """Check that the gradient of `fn(model, key)` estimates the gradient of its mean over keys.

    It finds what `jax.grad` misses with no error, such as a step in a payoff. Each entry's
    derivative is compared with central differences on the same keys, or with one-sided ones near
    an end of its domain. The tolerance is 1% of the derivative, plus Student's bound on the noise
    and the differences' own error. An entry is wrong if it fails, and fails again on new keys.

    An entry whose tolerance is as large as its derivative passes, and the table marks it "no
    power". Each entry costs `4 * keys` calls of `fn` for each step that is tried, usually one to
    three.

    Args:
        fn: A function of `(model, key)` that returns a scalar, as for `calibrate`. It is compiled
            once for values and once for gradients.
        model: Any pytree, such as an `SDE`, your own module, an array or a float.
        key: A JAX random key, from which the others are made.
        keys: How many keys to average over.
        step: The first step to try, as a share of each entry, or of 1 for an entry that is 0. It
            shrinks where the mean bends, and grows where `fn` changes too little.
        trainable: The leaves to check, as for `calibrate`. The default is those that it would
            fit, and also a spot, a strike and any parameter on an end of its domain.

    Returns:
        A report that prints as a table. `ok` is a bool: whether no entry is wrong. `gradient` and
            `differences` are means over the keys, and `stderr` is the standard error of the gap
            between them. These three have the model's structure, with `None` for a leaf that was
            not checked.

    Example:
        ```python
        import jax
        import jaxlevy as jl


        def digital(volatility, key):
            driver = jl.LevyProcess(volatility=volatility)
            return (jl.increments(driver, 1.0, steps=1, paths=10_000, key=key) > 0.1).mean()


        report = jl.check_gradient(digital, 0.2, key=jax.random.key(0))
        print(report)  # not ok: the gradient is 0, and the differences are about 0.88
        ```
    """
    count = as_count(keys, "keys", minimum=2)
    _check_arguments(fn, model, key, step)
    first, second = ([jax.random.fold_in(key, n + i) for i in range(count)] for n in (0, count))
    with noting() as notes:
        function = _Function(fn, model, trainable, notes)
        entries = function.entries
        quantile = -float(stdtrit(count - 1, _LEVEL / (2 * len(entries))))
        sample = _Sample(function, first)
        again = functools.cache(lambda: _Sample(function, second))

        def check(entry: _Entry) -> _Row:
            size = abs(float(function.point[entry.leaf][entry.index])) or 1.0
            found = at_a_good_step(sample.line(entry), step * size, step * max(size, 1.0))
            row = _compare(entry, sample, found, quantile)
            if found is not None and row.verdict == _WRONG:
                return _compare(
                    entry, again(), differences(again().line(entry), found.step), quantile
                )
            return row

        rows = tuple(map(check, entries))
    columns = np.array([(row.gradient, row.differences, row.stderr) for row in rows]).T
    ok = all(row.verdict != _WRONG for row in rows)
    gradient, slopes, stderr = map(function.like_model, columns)
    return GradientReport(ok, gradient, slopes, stderr, rows)


class _Entry(NamedTuple):
    leaf: Leaf
    index: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.leaf.name + (str(list(self.index)) if self.index else "")


class _Function:
    """`fn` as a compiled function of the leaves that are checked."""

    def __init__(self, fn: Callable[..., Any], model: PyTree, trainable: Any, notes: list[str]):
        """`notes` is where the checks inside `fn` leave their messages."""
        self._structure, self._notes = jax.tree.structure(model), notes
        self._leaves = select(model, trainable)

        def is_checked(leaf: Leaf) -> bool:
            # A fit leaves a spot alone, and what starts on a bound, but they have derivatives.
            is_number = leaf.declared and leaf.is_real and np.ndim(leaf.value) == 0
            return leaf.trained or leaf.held or bool(is_number and trainable is None)

        self.point = {x: np.asarray(jnp.asarray(x.value)) for x in self._leaves if is_checked(x)}
        self.entries = [_Entry(x, i) for x in self.point for i in np.ndindex(np.shape(x.value))]

        def value(arrays: list[Array], key: PRNGKeyArray) -> Array:
            found = dict(zip(self.point, arrays, strict=True))
            leaves = [found.get(leaf, leaf.value) for leaf in self._leaves]
            result = fn(jax.tree.unflatten(self._structure, leaves), key)
            return as_real_scalar(result, "fn", "the type", _REDUCE)

        self._value, self._gradient = jax.jit(value), jax.jit(jax.grad(value))

    def value(self, key: PRNGKeyArray, moved: dict[Leaf, np.ndarray]) -> np.ndarray:
        return self._run(self._value, self.point | moved, key)

    def gradient(self, key: PRNGKeyArray) -> dict[Leaf, np.ndarray]:
        return dict(zip(self.point, self._run(self._gradient, self.point, key), strict=True))

    def like_model(self, entries: Float[np.ndarray, " entries"]) -> PyTree:
        parts = np.split(entries, np.cumsum([x.size for x in self.point.values()])[:-1])
        pairs = zip(self.point.items(), parts, strict=True)
        found = {leaf: jnp.asarray(part.reshape(x.shape), x.dtype) for (leaf, x), part in pairs}
        return jax.tree.unflatten(self._structure, [found.get(leaf) for leaf in self._leaves])

    def _run(self, compiled: Callable[..., Any], point: dict[Leaf, Any], key: PRNGKeyArray) -> Any:
        self._notes.clear()
        result = jax.device_get(compiled(list(point.values()), key))
        if self._notes:
            raise ValueError(self._notes[0])
        return result


class _Sample:
    """The values and gradients at the model, on one set of keys."""

    def __init__(self, function: _Function, keys: Sequence[PRNGKeyArray]):
        self._function, self._keys = function, keys
        values = np.array([function.value(key, {}) for key in keys])
        if not np.isfinite(values).all():
            raise ValueError(
                f"fn(model, key) must be finite, got {values[~np.isfinite(values)][0]}. Check at "
                "another model, or guard fn with jnp.where."
            )
        self._values, point = values.astype(float), function.point
        gradients = [function.gradient(key) for key in keys]
        self.gradients = {leaf: np.array([g[leaf] for g in gradients], float) for leaf in point}
        # The parameters are rounded too, which matters where the value is a small difference.
        terms = [
            np.nan_to_num(abs(self.gradients[leaf]), posinf=0) * abs(x) for leaf, x in point.items()
        ]
        size = abs(self._values).mean() + sum(term.sum() for term in terms) / len(keys)
        eps = max(float(jnp.finfo(x.dtype).eps) for x in (values, *point.values()))
        self._rounding = float(_ROUNDINGS * eps * size)

    def line(self, entry: _Entry) -> Line:
        return Line(functools.partial(self._shifted, entry), self._values, self._rounding)

    def _shifted(self, entry: _Entry, shifts: PerKey) -> PerKey | None:
        values = []
        for key, shift in zip(self._keys, shifts, strict=True):
            moved = self._function.point[entry.leaf].copy()
            moved[entry.index] += shift
            # The first shift is the longest.
            if not values and not _is_allowed(entry.leaf, moved):
                return None
            try:
                values.append(self._function.value(key, {entry.leaf: moved}))
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "KeyboardInterrupt" in str(error):  # It arrived inside a callback.
                    raise KeyboardInterrupt from None
                return None
            if not np.isfinite(values[-1]):
                return None
        return np.array(values, float)


def _is_allowed(leaf: Leaf, value: np.ndarray) -> bool:
    """Whether the parameters of the leaf's module stay in their domains, if it has this value."""

    def value_of(other: Leaf) -> Any:
        return value if other is leaf else other.array()

    module = leaf.owner(value_of)
    others = leaf.siblings.values()
    return not any(x.domain.excludes(value_of(x), module).any() for x in others if x.domain)


def _compare(entry: _Entry, sample: _Sample, found: Differences | None, quantile: float) -> _Row:
    if found is None:
        raise ValueError(
            f"fn fails or is not finite on both sides of {entry.name}, so it has no differences. "
            "Check at another model, or leave this leaf out with trainable."
        )
    gradients, slope = sample.gradients[entry.leaf][:, *entry.index], found.slopes.mean()
    with np.errstate(invalid="ignore"):  # A gradient that is not finite is reported as wrong.
        gradient, stderr = gradients.mean(), float(standard_error(gradients - found.slopes))
    tolerance = quantile * stderr + found.bias + NEGLIGIBLE * abs(slope)
    return _Row(entry.name, gradient, slope, stderr, tolerance)


def _check_arguments(fn: object, model: PyTree, key: PRNGKeyArray, step: Any) -> None:
    check_call("fn", fn, model, key, "check_gradient compiles fn itself.")
    if not (isinstance(step, numbers.Real) and 0 < float(step) < 1):
        raise ValueError(f"step must be a number between 0 and 1, such as 0.05, got {step!r}.")
    leaves = jax.tree.leaves(model)
    if not any(isinstance(x, float) or (eqx.is_inexact_array(x) and x.size) for x in leaves):
        raise TypeError(
            f"model must hold a float or an array of floats, got {model!r:.200}. Write 1.0 for 1, "
            "and pass the numbers that fn reads as the model."
        )
