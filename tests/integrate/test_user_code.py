"""What users' functions may hold, beside formulas: mutable arrays, named axes and callbacks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify, io_callback

import jaxlevy as jl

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
