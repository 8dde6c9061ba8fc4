"""What users' functions may hold, beside formulas: mutable values, named axes and callbacks."""

import sys
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify, io_callback

import jaxlevy as jl
from jaxlevy._core.formulas import as_formula

UNIT = jl.Atoms([1.0], [2.0])


def run(sde, x0=1.0, **options):
    return jl.simulate(sde, x0, 1.0, steps=2, paths=4, key=jax.random.key(0), **options)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_writing_to_an_array_does_not_reach_a_later_call(wrap):
    def growth(rate):
        return jl.Drift(wrap(lambda t, x: x * rate))

    rate = np.array(3.0, np.float32)
    assert run(growth(rate)).final[0] == 2.5**2
    rate[...] = 8
    fresh = growth(np.array(3.0, np.float32))
    assert jax.grad(lambda x0: run(fresh, x0).final[0])(1.0) == 2.5**2
    assert run(growth(rate)).final[0] == 5**2


def test_a_function_that_changes_between_traces_is_not_taken_for_another():
    values = iter(np.arange(11.0, 99.0).tolist())
    run(jl.Drift(lambda t, x: next(values) + 0 * x))
    for value in (11.0, 12.0, 13.0, 14.0):
        assert run(jl.Drift(lambda t, x, value=value: value + 0 * x), 0.0).final[0] == value


def test_a_closure_over_a_python_number_has_a_forward_derivative():
    def final(rate):
        return run(jl.Drift(lambda t, x: rate * x)).final[0]

    assert jax.jvp(final, (1.0,), (1.0,)) == (1.5**2, 1.5)


def test_a_callback_is_called_anew():
    held = {"value": 1.0}

    def drift(t, x):
        def read(ones):
            return np.float32(held["value"] * ones.sum())

        return jax.pure_callback(read, jax.ShapeDtypeStruct((), np.float32), np.ones(3))

    for held["value"] in (1.0, 2.0):
        assert run(jl.Drift(drift), 0.0).final[0] == 3 * held["value"]


def test_an_io_callback_sees_each_jump():
    seen = []

    def size(t, x, z):
        io_callback(lambda z: seen.append(float(z)), None, z)
        return z

    total = float(run(jl.Jumps(UNIT, size), 0.0).final.sum())
    assert sum(seen) == total > 0


@pytest.mark.parametrize("jumps", [False, True])
def test_a_coefficient_may_name_an_axis_of_a_vmap(jumps):
    sde = jl.Drift(lambda t, x: jax.lax.pmean(x, "group") - x)
    sde = sde + jl.Jumps(UNIT, lambda t, x, z: 0 * z, jl.Constant(0.0)) if jumps else sde
    final = jax.vmap(lambda x0: run(sde, x0).final[0], axis_name="group")(jnp.array([1.0, 3.0]))
    assert final.tolist() == [1.75, 2.25]


def test_checkify_reports_a_check_in_a_coefficient():
    def drift(t, x):
        checkify.check(x < 1.2, "too high")
        return x

    error, _ = checkify.checkify(lambda x0: run(jl.Drift(drift), x0, throw=False).final)(1.0)
    assert "too high" in error.get()


def test_a_size_that_never_acts_is_in_no_gradient():
    def total(weights):
        never = jl.Jumps(UNIT, lambda t, x, z: jnp.sqrt(weights).sum() * z, jl.Constant(0.0))
        return run(jl.Drift(lambda t, x: weights.sum() * x) + never).final[0]

    assert jax.grad(total)(jnp.array([0.0, 1.0])).tolist() == [1.5, 1.5]


class Weighted(jl.Maximum):
    weight: jax.Array = 1.0

    def result(self, state):
        return self.weight * state


@pytest.mark.parametrize(("scale", "expected"), [(1.0, 3 * 1.5**2), (-1.0, 0)])
def test_a_failed_path_reaches_no_gradient_through_a_result_or_a_parameter(scale, expected):
    def total(weight, scales):
        sde = jl.Drift(lambda t, x: jnp.sqrt(scales).mean() * jnp.sqrt(x) ** 2)
        starts, track = jl.PerPath([1.0, -1.0, 1.0, 1.0]), {"high": Weighted(weight=weight)}
        paths = run(sde, starts, throw=False, track=track)
        return jnp.where(paths.ok, paths.tracked["high"], 0).sum()

    in_weight, in_scales = jax.grad(total, (0, 1))(jnp.array(2.0), jnp.array([scale, 1.0]))
    assert in_weight == pytest.approx(expected) and np.isfinite(in_scales).all()


class Growth(eqx.Module):
    rates: jax.Ref

    def __call__(self, t, x):
        return jax.lax.cond(t >= 0, lambda: self.rates[(x > 9).astype(int)] * x, lambda: x)


def test_a_ref_is_read_at_each_call():
    def final(rates):
        return run(jl.Drift(Growth(rates))).final[0]

    rates = jax.new_ref(jnp.array([1.0, 0.0]))
    closure, compiled = jl.Drift(lambda t, x: rates[0] * x), jax.jit(lambda: final(rates))
    for rates[0], expected in [(1.0, 1.5**2), (4.0, 3**2)]:
        assert final(rates) == run(closure).final[0] == compiled() == expected
    slopes = jax.grad(lambda values: final(jax.new_ref(values)))(jnp.ones(2))
    assert slopes.tolist() == [1.5, 0]


def test_a_function_may_write_to_its_own_ref_only():
    def add_twice(total, x):
        jax.lax.fori_loop(0, 2, lambda *_: jax.ref.addupdate(total, ..., x), None)
        return total[...]

    own, shared = jl.Drift(lambda t, x: add_twice(jax.new_ref(0 * x), x)), jax.new_ref(0.0)
    assert jax.jit(jax.grad(lambda x0: run(own, x0).final[0]))(1.0) == 2**2
    for write in (add_twice, lambda ref, x: jax.ref.swap(ref, ..., x)):
        with pytest.raises(TypeError, match=r"writes to a jax\.Ref"):
            run(jl.Drift(lambda t, x, write=write: write(shared, x)))
    with pytest.raises(TypeError, match=r"Constant\.value is a jax\.Ref"):
        jl.Constant(shared)


@pytest.mark.slow
def test_a_density_reads_a_ref():
    rate = jax.new_ref(1.0)
    measure = jl.Density(lambda z: rate[...] * jnp.exp(-2 * abs(z)), resolution=0.05, max_modes=1)
    for rate[...] in (1.0, 3.0):
        assert measure.tail_mass(0.0) == pytest.approx(float(rate[...]), rel=1e-4)


@pytest.mark.parametrize(
    ("text", "change", "is_formula"),
    [
        ("def f(t, x): return a + 0 * x", "a = 2.0", True),
        ("def f(t, x): return jnp.copysign(0.5, zero) + 1.5", "zero = 0.0", True),
        ("def f(t, x): return settings.a", "settings.a = 2.0", True),
        ("def f(t, x, b=1.0): return b", "f.__defaults__ = (2.0,)", True),
        ("def f(t, x): return g(1.5)", "g = jnp.ceil", True),
        ("def f(t, x): return abs(1.0)", "abs = lambda _: 2.0", True),
        ("f = (lambda b: lambda t, x: b)(1.0)", "f.__closure__[0].cell_contents = 2.0", True),
        ("def f(t, x): return (settings if a else jnp).a", "settings.a = 2.0", False),
        ("def f(t, x): return listed[0]", "listed[0] = 2.0", False),
        ("def f(t, x): return (lambda: a)()", "a = 2.0", False),
        ("def f(t, x): return globals()['a']", "a = 2.0", False),
        ("def f(t, x): return f.b\nf.b = 1.0", "f.b = 2.0", False),
        ("def f(t, x, *, b=1.0): return b", "f.__kwdefaults__['b'] = 2.0", False),
        ("def f(t, x):\n from settings import a\n return a", "settings.a = 2.0", False),
    ],
)
def test_a_formula_that_is_not_traced_again_is_never_stale(text, change, is_formula, monkeypatch):
    settings = types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "settings", settings)
    settings.a = 1.0
    names = dict(a=1.0, zero=-0.0, g=jnp.floor, listed=[1.0], jnp=jnp, settings=settings)
    exec(text, names)
    assert (as_formula(names["f"]) is not None) == is_formula
    assert [run(jl.Drift(names["f"]), 0.0).final[0] for _ in range(2)] == [1, 1]
    exec(change, names)
    assert run(jl.Drift(names["f"]), 0.0).final[0] == 2
