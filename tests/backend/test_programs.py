"""Whole programs on the kernel against XLA: loops, branches, gradients and random ones."""

import math
import threading

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax
from kernels import (
    OWN,
    SHARED,
    Guarded,
    assert_agrees,
    assert_same,
    compile_paths,
    launch,
    on_kernel,
    on_xla,
)

from jaxlevy._backend.kernel import Layout, memory
from jaxlevy._backend.kernel.build import build, host, optimised
from jaxlevy._backend.kernel.code import Processor
from jaxlevy._core.paths import any_path

PATHS = 21
NUMBERS = np.arange(PATHS, dtype=np.int32)


def normals(*shape, dtype=np.float32):
    return np.random.default_rng(shape).normal(size=shape).astype(dtype)


def test_inputs_and_outputs_of_groups_and_ranges():
    def program(number, everyone, group, path, both):
        total = number + everyone + group + path + both
        return total, total[:5].astype(np.int8), total[0] > 40, everyone, total

    shapes = (19,), (3, 19), (PATHS, 19), (3, PATHS, 19)
    inputs = [np.round(9 * normals(*shape)) for shape in shapes]
    jaxpr = jax.make_jaxpr(program)(np.uint32(0), *[inputs[0]] * 4)
    layouts = None, SHARED, Layout(True, False), OWN, Layout(True, True)
    expected = NUMBERS[:, None] + inputs[0] + inputs[1][2] + inputs[2] + inputs[3][2]
    for lanes in (1, 2, 8, 64):
        kernel = build(jaxpr, layouts, (False,) * 4 + (True,), PATHS, lanes=lanes)
        outputs = [Guarded((3, PATHS, *t.shape), t.dtype, 0) for t in jaxpr.out_avals[:4]]
        outputs.append(Guarded((19,), np.float64, 1))
        *found, total = launch(kernel, inputs, outputs, PATHS, [(3, 14), (14, 20)], group=2)
        wanted = expected, expected[:, :5], expected[:, 0] > 40, np.tile(inputs[0], (PATHS, 1))
        for array, values in zip(found, wanted, strict=True):
            np.testing.assert_array_equal(array[2, 3:20], values[3:20].astype(array.dtype))
            assert not (array[:2].any() or array[2, :3].any() or array[2, 20:].any())
        np.testing.assert_array_equal(total, 1 + expected[3:20].sum(0))


@pytest.mark.parametrize("size", [3, 20])
def test_nested_loops_and_branches_keep_to_their_lanes(size, dtype):
    def program(n, x, shared):
        def inner(carry):
            k, a, b = carry
            branches = (
                lambda: (a.at[k].add(1), b),
                lambda: (b, a),
                lambda: (lax.fori_loop(0, k % 3, lambda i, c: c.at[i].set(c[k]), a), a[::-1]),
                lambda: (shared, lax.scan(lambda c, y: (c.at[0].add(y), c[0]), b, shared)[1]),
            )
            return k + 1, *lax.switch((n + k) % 5, branches)

        def step(carry, t):
            _, a, b = lax.while_loop(lambda c: c[0] < (n + t) % 4, inner, (0, *carry))
            a = lax.cond(t % 2 == 0, lambda: a.at[t].add(b[1]), lambda: a)
            return (a, b), (a[:2], carry[1])

        return lax.scan(step, (x, x), jnp.arange(5), reverse=True), x

    x = np.round(9 * normals(PATHS, size, dtype=dtype))
    assert_agrees(program, [NUMBERS, x], [x[0]], roundings=1, lanes=(8, 1))


@pytest.mark.parametrize("shape", [(), (2,), (3,), (7,), (16,), (5, 3), (40,)])
def test_the_last_block_reads_only_its_own_paths(shape, dtype):
    def program(n, x):
        return x + 1, jnp.atleast_1d(x)[n % 3 % len(jnp.atleast_1d(x))]

    x = normals(PATHS, *shape, dtype=dtype)
    assert_agrees(program, [NUMBERS, x], lanes=(4, 16, 32, 64))


def test_any_path_counts_only_the_lanes_at_work():
    def program(n):
        def count():
            return lax.while_loop(lambda k: any_path(k < n), lambda k: k + 1, 0)

        return lax.cond(n % 8 < 6, count, lambda: -1)

    kernel, _ = compile_paths(program, [NUMBERS], lanes=8)
    [found] = launch(kernel, [NUMBERS], [Guarded((PATHS,), np.int32)], PATHS)
    np.testing.assert_array_equal(found, [5] * 6 + [-1] * 2 + [13] * 6 + [-1] * 2 + [20] * 5)


def test_an_interrupt_ends_an_endless_loop():
    def program(n):
        return lax.while_loop(lambda k: k >= 0, lambda k: k | 1, n)

    kernel, _ = compile_paths(program, [NUMBERS])
    interrupt = np.zeros(1, np.uint8)
    (timer := threading.Timer(0.3, interrupt.fill, [1])).start()
    launch(kernel, [NUMBERS], [Guarded((PATHS,), np.int32)], PATHS, interrupt=interrupt)
    assert interrupt[0]
    timer.join()


def test_a_path_is_the_same_for_any_lanes(dtype):
    def program(x, shared):
        def step(x, y):
            return jnp.sin(x * y + x) - 0.3 * x * jnp.exp(-x * x) + shared[:3] @ x / 7, None

        return lax.scan(step, x, shared)[0]

    own, shared = [normals(PATHS, 3, dtype=dtype)], [normals(50, dtype=dtype)]
    first, *others = (on_kernel(program, own, shared, lanes=n)[0] for n in (1, 4, 16))
    for other in others:
        assert_same(other, first)


def read_table(x, table):
    """Reads it in each way that has its own transpose, within loops and branches."""

    def inner(x, n):
        cell = (5 * abs(x)).astype(np.int32)
        pair = lax.dynamic_slice(table.ravel(), [cell], [2])
        rare = lax.cond(x > 0, lambda: table[cell + 1].sum() * x + table[0, 1], lambda: x / 2)
        return jnp.sin(pair[0] + pair[1] * x) + rare + table[n, 2] * table.at[cell, 0].get(), None

    def outer(x, _):
        return jax.checkpoint(lambda x: lax.scan(inner, x, jnp.arange(3))[0])(x) / 3, None

    return lax.scan(outer, x, length=4)[0]


@pytest.mark.parametrize("cells", [4, 30, 3000])
def test_gradients_in_a_table(cells, float64):
    gradient = jax.grad(read_table, (0, 1))
    own, shared = [normals(PATHS, dtype=float)], [normals(cells, 3, dtype=float) / 2]
    found, expected = on_kernel(gradient, own, shared, summed=True), on_xla(gradient, own, shared)
    for total, rows in zip(found, expected, strict=True):
        assert_same(total, rows.sum(0), roundings=1000)


@pytest.mark.parametrize(("cells", "passes"), [(50, 2), (1000, 0)])
def test_a_step_of_a_gradient_does_not_go_through_the_table(cells, passes, monkeypatch):
    depths, fold = [], memory.Memory.fold

    def spy(code, shape, *arguments):
        depths.extend([code.scope.depth] * (math.prod(shape) == 3 * cells))
        return fold(code, shape, *arguments)

    monkeypatch.setattr(memory.Memory, "fold", spy)
    compile_paths(jax.grad(read_table, 1), [normals(1)], [normals(cells, 3)], summed=True)
    # A small one is cleared and added up in the loop over blocks of paths, and nowhere deeper.
    assert depths == [2] * passes


def test_gradients_of_a_network(float64):
    def program(x, first, second):
        def step(x, _):
            return x + jnp.tanh(jnp.tanh(x * first[0] + first[1]) @ second).mean(), x

        return lax.scan(step, x, length=20)[1].sum()

    shared = [normals(2, 18, dtype=float), normals(18, 19, dtype=float) / 4]
    gradient = jax.value_and_grad(program, (0, 1, 2))
    assert_agrees(gradient, [normals(PATHS, dtype=float)], shared, roundings=1e5, lanes=(8, 1))


def test_scratch_is_reused_and_long_paths_get_fewer_lanes():
    def program(x, length):
        for _ in range(10):
            x = jnp.resize(x, length).cumsum()
        return x[-1]

    short, _ = compile_paths(lambda x: program(x, 1000), [normals(1)])
    long, _ = compile_paths(lambda x: program(x, 10**6), [normals(1)])
    assert short.scratch < 4 * 4000 * short.lanes
    assert long.scratch <= 2**25 and 1 <= long.lanes < short.lanes


class RandomProgram:
    """Draws ops on arrays of one length. They are exact, so that any difference is a fault."""

    def __init__(self, seed, shared):
        self.random, self.shared = np.random.default_rng(seed), shared

    def pick(self, items):
        return items[self.random.integers(len(items))]

    def index(self, pool):
        return self.pick(pool)[self.random.integers(3)].astype(np.int32)

    def block(self, pool, depth, count):
        pool = list(pool)
        for _ in range(self.random.integers(1, 5) + 8 * (depth == 0)):
            nests = depth < 3 and self.random.random() < 0.3
            pool += self.nested(pool, depth + 1) if nests else [self.simple(pool)]
        return tuple(self.pick(pool[-5:]) for _ in range(count))

    def simple(self, pool):
        a, b, i, j = self.pick(pool[-3:]), self.pick(pool), self.index(pool), self.index(pool)
        zeros = jnp.zeros_like(a)
        choices = (
            lambda: jnp.fmod(a + b, 32),
            lambda: jnp.where(a > b, a - 1, jnp.minimum(b, self.shared)),
            lambda: a[::-1],
            lambda: jnp.roll(a, i),
            lambda: a.at[i].set(b[j]),
            lambda: a.at[jnp.stack([i, j])].add(b[:2]),
            lambda: a + zeros.at[i].add(b[j]),
            lambda: a + lax.dynamic_update_slice(zeros, b[:2], [j]),
            lambda: lax.dynamic_update_slice(a, b[1:], [i]),
            lambda: a[b.astype(np.int32)],
            lambda: jnp.concatenate([a[2:], self.shared[jnp.stack([i, j])]]),
            lambda: zeros + b.max(),
        )
        return self.pick(choices)()

    def nested(self, pool, depth):
        start, n = (self.pick(pool[-2:]), self.pick(pool)), self.index(pool)

        def body(carry):
            return self.block([*pool, *carry], depth, 2)

        def scan():
            def step(carry, x):
                new = body((carry[0], carry[1].at[0].set(x)))
                return new, self.pick([*new, *carry])[1]

            carry, ys = lax.scan(step, start, self.pick(pool), reverse=self.pick([False, True]))
            return [ys, *carry]

        choices = (
            scan,
            lambda: lax.fori_loop(0, n % 4, lambda _, carry: body(carry), start),
            lambda: lax.switch(n % 3, [lambda c: body(c), lambda c: c, lambda c: body(c)], start),
            lambda: [start[0] + lax.cond(n > 0, lambda: body(start)[0], lambda: 0 * self.shared)],
        )
        return list(self.pick(choices)())


def check_random_program(seed, dtype):
    def program(a, b, shared):
        results = RandomProgram(seed, shared).block([shared, a, b], 0, 4)
        return [jnp.where(x == 0, 0, x) for x in results]

    random, size = np.random.default_rng(seed), (5, 18, 18)[seed % 3]
    a, b, shared = random.integers(-9, 25, (3, PATHS, size)).astype(dtype)
    a[::4, :3] = random.choice([np.nan, np.inf, -np.inf, 2, 3], a[::4, :3].shape)
    assert_agrees(program, [a, b], [shared[0]], lanes=[(8,), (4,), (1,), (16,)][seed % 4])


@pytest.mark.parametrize("seed", range(12))
def test_random_programs(seed):
    check_random_program(seed, np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 24))
def test_random_programs_in_float64(seed, float64):
    check_random_program(seed, np.float64)


class RandomReader(RandomProgram):
    """Draws a differentiable function of a number, which reads a table in many ways."""

    def simple(self, pool):
        x, table = self.pick(pool[-2:]), self.shared
        i = (40 * abs(self.pick(pool))).astype(np.int32)
        choices = (
            lambda: table[i],
            lambda: table[3] + table[5:7].sum(),
            lambda: table.reshape(-1, 2)[i].prod(),
            lambda: table[jnp.stack([i, i + 1, i])].sum(),
            lambda: table[::-1][i] + table.mean(),
            lambda: self.pick(pool),
        )
        return jnp.sin(x + self.pick(choices)())

    def nested(self, pool, depth):
        def body(x):
            return self.block([*pool, x], depth, 1)[0]

        x = self.pick(pool[-2:])
        choices = (
            lambda: lax.fori_loop(0, 2, lambda _, x: body(x), x),
            lambda: lax.cond(x > 0, lambda x: body(x), lambda x: x, x),
            lambda: lax.cond(x > 0.5, lambda x: body(x), lambda x: body(-x), x),
            lambda: jax.checkpoint(body)(x),
        )
        return [self.pick(choices)()]


@pytest.mark.parametrize("seed", range(8))
def test_gradients_of_random_programs(seed, float64):
    def program(x, table):
        return sum(RandomReader(seed, table).block([x], 0, 3))

    gradient = jax.grad(program, (0, 1))
    own, shared = [normals(PATHS, dtype=float)], [normals((300, 30, 300, 8)[seed % 4], dtype=float)]
    found = on_kernel(gradient, own, shared, summed=True, lanes=(8, 4, 1)[seed % 3])
    for total, rows in zip(found, on_xla(gradient, own, shared), strict=True):
        assert_same(total, rows.sum(0), roundings=1e5)


def test_wide_products_are_left_to_xla():
    def repeated(x, matrix):
        return lax.fori_loop(0, 20, lambda _, x: x @ matrix, x)

    cases = (repeated, 32), (repeated, 128), (jnp.dot, 128)
    kernels = [compile_paths(fn, [normals(1, n)], [normals(n, n)])[0] for fn, n in cases]
    assert [kernel.pays for kernel in kernels] == [True, False, True]


@pytest.mark.parametrize("features", ["", "+avx2,+fma", "+avx2,+fma,+avx512vl"])
def test_tables_and_masks_with_each_kind_of_register(features, dtype):
    if not (host().has("sse2") and all(host().has(f[1:]) for f in features.split(",") if f)):
        pytest.skip("this processor cannot run the code")

    def program(n, x, table):
        shapes = (5,), (13,), (27,), (13, 3), (40, 2), (40, 3), (40, 7)
        rows = [table[: math.prod(shape)].reshape(shape)[2 * n] for shape in shapes]
        return rows, x > 0, RandomProgram(3, table[:18]).block([x, x + n], 0, 4)

    x, table = np.round(9 * normals(PATHS, 18, dtype=dtype)), np.arange(280, dtype=dtype)
    processor = Processor(host().triple, "x86-64", features)
    assert_agrees(program, [NUMBERS, x], [table], roundings=1, processor=processor)


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (Processor("x86_64-unknown-linux-gnu", "znver4", "+avx2,+avx512vl"), "zmm"),
        (Processor("x86_64-unknown-linux-gnu", "x86-64", ""), "mulps"),
        (Processor("aarch64-unknown-linux-gnu", "generic", "+neon"), "fmla"),
    ],
    ids=["AVX-512", "SSE2", "NEON"],
)
def test_code_is_written_for_other_processors(processor, instruction):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    own, shared = [normals(1)], [normals(10, 3)]
    kernel, _ = compile_paths(jax.grad(read_table, 1), own, shared, processor=processor)
    module, machine = optimised(kernel.text, processor)
    assert instruction in machine.emit_assembly(module)
