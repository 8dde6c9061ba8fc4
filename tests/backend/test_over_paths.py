"""`over_paths` is `jax.vmap` of one path, under every transformation and on both backends."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import P, lax
from jax.sharding import AxisType, NamedSharding

import jaxlevy as jl
from jaxlevy._backend import bundles, chunks, over_paths, threads
from jaxlevy._core.paths import any_path

TABLE = np.array([0.3, -0.2, 0.5])


@pytest.fixture(params=["xla", "kernel"])
def backend(request, monkeypatch):
    """Each backend. XLA's chunks are so small that 37 paths need several, which overlap."""
    monkeypatch.setattr(chunks, "CPU", chunks.Chunking(8, 8, 8))
    monkeypatch.setattr(chunks, "_FEWEST_LANES", 8)
    with jl.backend(request.param):
        yield request.param


def walk(number, start, scale, table):
    def step(x, i):
        return x + scale * table[(number + i) % 3] / (1 + x * x), x

    end, xs = lax.scan(step, start, jnp.arange(4, dtype=jnp.uint32))
    return {"end": end, "xs": xs, "number": number, "up": end > start}


def by_vmap(function, paths, own, *shared):
    numbers = jnp.arange(paths, dtype=jnp.uint32)
    return jax.vmap(lambda number, row: function(number, row, *shared))(numbers, own)


def arguments(paths):
    return jnp.linspace(-1, 1, paths), jnp.asarray(np.float64(0.7)), jnp.asarray(TABLE)


def loss(mapper, starts, scale, table):
    results = mapper(walk, len(starts), starts, scale, table)
    return (results["end"] ** 2).sum() + jnp.where(results["up"], results["xs"][:, 2], 0).sum()


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        tolerance = 1e-11 if ours.dtype == np.float64 else 5e-5
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def compare(transform, *args, mapper=over_paths, outer=jax.jit):
    found = outer(transform(functools.partial(loss, mapper)))(*args)
    assert_same(found, jax.jit(transform(functools.partial(loss, by_vmap)))(*args))


def eager(function):
    return function


def with_gradient(function):
    return jax.value_and_grad(function, (0, 1, 2))


@pytest.mark.parametrize("paths", [1, 37])
def test_values(backend, dtype, paths):
    args = arguments(paths)
    expected = jax.jit(lambda *args: by_vmap(walk, paths, *args))(*args)
    assert_same(over_paths(walk, paths, *args), expected)
    assert_same(jax.jit(lambda *args: over_paths(walk, paths, *args))(*args), expected)


@pytest.mark.parametrize("outer", [eager, jax.jit])
def test_gradients(backend, dtype, outer):
    compare(with_gradient, *arguments(37), outer=outer)


def over_scales(f):
    return lambda starts, scale, table: jax.vmap(f, (None, 0, None))(starts, scale * table, table)


def over_both(f):
    def run(starts, scale, table):
        rows = jnp.stack([starts, starts / 2], axis=1)
        return jax.vmap(over_scales(f), (1, None, None))(rows, scale, table)

    return run


def squared(f):
    return lambda *args: sum((leaf**2).sum() for leaf in jax.tree.leaves(f(*args))) / 1e3


def in_a_scan(f):
    return lambda a, b, c: lax.scan(lambda b, _: (f(a, b, c) / 40, None), b, length=2)[0]


TRANSFORMS = {
    "jacfwd": lambda f: jax.jacfwd(f, (1, 2)),
    "linearize": lambda f: lambda *args: jax.linearize(f, *args)[1](*args),
    "hessian": lambda f: jax.hessian(f, 2),
    "reverse twice": lambda f: with_gradient(squared(with_gradient(f))),
    "reverse of forward": lambda f: with_gradient(squared(jax.jacfwd(f, 2))),
    "checkpoint": lambda f: with_gradient(jax.checkpoint(f)),
    "scan": lambda f: with_gradient(in_a_scan(f)),
    "vmap of grad": lambda f: over_both(with_gradient(f)),
    "grad of vmap": lambda f: with_gradient(squared(over_both(f))),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations(backend, float64, name):
    compare(TRANSFORMS[name], *arguments(37))


@pytest.mark.parametrize("name", ["vmap of grad", "grad of vmap"])
def test_groups_that_fill_the_lanes_alone(float64, name):
    with jl.backend("kernel"):
        compare(TRANSFORMS[name], *arguments(131))


@pytest.mark.parametrize("name", ["jacfwd", "vmap of grad", "grad of vmap"])
def test_bundles_with_spare_entries(float64, name, monkeypatch):
    monkeypatch.setattr(bundles, "_MOST_ENTRIES", 2)
    monkeypatch.setattr(bundles, "_WORTHWHILE", np.inf)
    with jl.backend("kernel"):
        compare(TRANSFORMS[name], *arguments(45))


def test_entries_are_bundled_where_they_share_the_noise():
    def path(number, _, key, scale):
        return scale * jax.random.normal(jax.random.fold_in(key, number))

    def is_bundled(*axes):
        run = jax.vmap(functools.partial(over_paths, path, 100, None), axes)
        args = jax.random.split(jax.random.key(0), 8), jnp.ones(8)
        args = [arg if axis == 0 else arg[0] for arg, axis in zip(args, axes, strict=True)]
        program = jax.make_jaxpr(run)(*args).eqns[-1].params["program"]
        return bundles.bundles_of(program, 100) is not None

    assert is_bundled(None, 0) and not is_bundled(0, 0)


def test_an_eager_vmap_and_an_empty_one(backend):
    starts, _, table = arguments(5)
    for scales in (jnp.array([0.5, 2.0]), jnp.zeros(0)):
        found, expected = (
            jax.vmap(lambda scale, m=mapper: m(walk, 5, starts, scale, table))(scales)
            for mapper in (over_paths, by_vmap)
        )
        assert_same(found, expected)


def test_closures_modules_keys_and_empty_arrays(backend):
    class Model(eqx.Module):
        weight: jax.Array
        power: int
        unused: jax.Array

    def total(mapper, weight, shift, key):
        def path(number, row, model):
            value = model.weight * (number + shift) ** model.power * TABLE.astype("float32")
            return value, row, key, jnp.zeros((0, 2)), 1.0

        keys = jax.random.split(key, 3)
        value, *keys, empty, one = mapper(path, 3, keys, Model(weight, 2, jnp.ones(4)))
        return value.sum(), (*map(jax.random.key_data, keys), empty, one)

    found, expected = (
        jax.jit(jax.value_and_grad(functools.partial(total, mapper), (0, 1), has_aux=True))(
            2.0, 0.5, jax.random.key(3)
        )
        for mapper in (over_paths, by_vmap)
    )
    assert_same(found, expected)


def test_a_loop_on_any_path(backend):
    def halvings(number, _):
        def halve(state):
            return state[0] // 2, state[1] + (state[0] > 0)

        return lax.while_loop(lambda state: any_path(state[0] > 0), halve, (number, 0))[1]

    assert over_paths(halvings, 37, None).tolist() == [n.bit_length() for n in range(37)]


def test_rules_see_which_inputs_move(backend):
    @jax.custom_jvp
    def product(a, b):
        return a * b

    @functools.partial(product.defjvp, symbolic_zeros=True)
    def rule(primals, tangents):
        if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
            raise NotImplementedError("not in b")
        return product(*primals), 10 * tangents[0] * primals[1]

    def total(a, b):
        first, still = over_paths(lambda _, __, a, b: (product(a, b), 2 * b), 3, None, a, b)
        return product(first, still).sum()

    a, b = jnp.float32(2), jnp.float32(3)
    assert jax.grad(total)(a, b) == 3 * (10 * 3) * (10 * 6)
    with pytest.raises(NotImplementedError, match="not in b"):
        jax.make_jaxpr(jax.grad(total, 1))(a, b)


def test_a_custom_reverse_rule(backend):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, x), lambda x, bar: (x * bar,))

    def total(a):
        return over_paths(lambda n, _, a: identity(a * n), 4, None, a).sum()

    assert jax.vmap(jax.grad(total))(jnp.array([1.0, 2.0])).tolist() == [14, 28]


def test_a_gradient_is_two_calls_that_store_nothing_unused():
    def mean(*args):
        return over_paths(walk, 1000, None, *args)["end"].mean()

    def walk(number, _, *args):
        return globals()["walk"](number, jnp.float32(0), *args)

    with jl.backend("kernel"):
        text = jax.jit(jax.value_and_grad(mean, (0, 1))).lower(*arguments(1)[1:]).as_text()
    assert text.count("custom_call @jaxlevy_kernel") == 2
    assert "1000xf32" in text and "1000x4" not in text and "1000x3" not in text


def test_the_memory_of_a_gradient_by_xla_is_that_of_a_chunk():
    def path(number, _, matrix):
        start = jnp.full(16, number / 1e5)
        return lax.scan(lambda x, _: (jnp.tanh(matrix @ x), None), start, length=50)[0].sum()

    def memory(paths):
        gradient = jax.jit(jax.grad(lambda matrix: over_paths(path, paths, None, matrix).sum()))
        return gradient.lower(jnp.eye(16)).compile().memory_analysis().temp_size_in_bytes

    with jl.backend("xla"):
        assert memory(102_400) < 1.2 * memory(10_240) < 10_240 * 50 * 16


@pytest.mark.parametrize("paths", [3, 40])
def test_a_mesh(backend, paths):
    mesh, args = jax.make_mesh((2, 2), ("a", "b")), arguments(paths)
    found = over_paths(walk, paths, *args, mesh=mesh)
    assert_same(found, by_vmap(walk, paths, *args))
    if paths == 40:
        assert [shard.data.shape for shard in found["xs"].addressable_shards] == [(10, 4)] * 4
    compare(with_gradient, *args, mapper=functools.partial(over_paths, mesh=mesh))


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit, AxisType.Manual])
def test_arrays_that_the_user_has_sharded(backend, kind):
    manual = kind == AxisType.Manual
    mesh = jax.make_mesh((2,), ("d",), axis_types=(AxisType.Auto if manual else kind,))
    starts, _, table = arguments(5)
    scales = jnp.array([0.5, 2.0])

    def total(mapper, sharded, *args):
        each = jax.vmap(functools.partial(loss, mapper), (None, 0, None))
        if sharded and manual:
            each = jax.shard_map(each, mesh=mesh, in_specs=(P(), P("d"), P()), out_specs=P("d"))
        return (each(*args) ** 2).sum()

    placed = jax.device_put(scales, NamedSharding(mesh, P("d")))
    found = jax.jit(with_gradient(functools.partial(total, over_paths, True)))
    expected = jax.jit(with_gradient(functools.partial(total, by_vmap, False)))
    assert_same(found(starts, placed, table), expected(starts, scales, table))


def test_strict_promotion_and_no_jit(backend):
    def path(number, row, scale):
        return lax.while_loop(lambda x: x < 5, lambda x: x + scale, row) * jnp.ones(2)

    def total(scale):
        return over_paths(path, 20, jnp.zeros(20), scale).sum()

    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with strict[0], strict[1], jax.checking_leaks():
        assert jax.jit(total)(jnp.float32(2)) == 240
        with jax.disable_jit():
            assert jax.jvp(total, (jnp.float32(2),), (jnp.float32(1),)) == (240, 120)


def test_threads_have_the_callers_settings(monkeypatch):
    def settings(_):
        return jax.debug_nans.value, jax.numpy_rank_promotion.value, jnp.zeros(()).dtype.name

    monkeypatch.setattr(threads, "cores", lambda: 2)
    with jax.debug_nans(), jax.numpy_rank_promotion("raise"), jax.enable_x64():
        assert threads.map_in_threads(settings, range(3)) == [(True, "raise", "float64")] * 3


def test_debug_nans(backend):
    def ratio(a):
        return over_paths(lambda number, _, a: a / number, 3, None, a)

    with jax.debug_nans():
        assert ratio(jnp.float32(2))[2] == 1
        for run, shape in ((ratio, ()), (jax.jit(ratio), ()), (jax.vmap(ratio), (2,))):
            with pytest.raises(FloatingPointError, match="nan"):
                run(jnp.zeros(shape))


def test_a_trace_is_shared_by_numbers_of_paths_but_not_by_settings(backend):
    traces = []

    def path(number, _, factor):
        traces.append(factor)
        return jnp.asarray(factor) * 2

    for paths, factor, x64 in itertools.product((20, 30), (1, 1.0), (False, True)):
        with jax.enable_x64(x64):
            found = over_paths(path, paths, None, factor)
            assert (found.shape, found.dtype) == ((paths,), jnp.asarray(factor).dtype)
    assert len(traces) == 4


def test_results_stay_on_their_arguments_device(backend):
    starts, scale, table = arguments(5)
    device = jax.devices()[1]
    placed = over_paths(walk, 5, jax.device_put(starts, device), scale, table)["end"]
    assert placed.devices() == {device} and placed.committed
    with jax.default_device(device):
        assert over_paths(walk, 5, np.zeros(5), scale, table)["end"].devices() == {device}


def test_rows_must_match_the_paths():
    with pytest.raises(ValueError, match=r"each of 6 paths, got \(5,\)"):
        over_paths(walk, 6, *arguments(5))
