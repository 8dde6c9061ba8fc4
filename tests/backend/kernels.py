"""Runs a compiled kernel on guarded buffers, and compares it with XLA."""

import ctypes
import mmap
import os
from ctypes import c_void_p

import jax
import numpy as np

from jaxlevy._backend.kernel import Layout
from jaxlevy._backend.kernel.build import build

SHARED, OWN = Layout(by_group=False, by_path=False), Layout(by_group=False, by_path=True)


class Guarded:
    """An array that ends at a page whose use stops the process, even if a read is thrown away.

    Before it are bytes that nothing may change, NaN as floats, and then another such page.
    """

    def __init__(self, shape, dtype, value=None):
        size, page = int(np.prod(shape)) * np.dtype(dtype).itemsize, mmap.PAGESIZE
        end = (size // page + 2) * page
        whole = np.frombuffer(mmap.mmap(-1, end + page), np.uint8)
        whole[:] = 0xFF
        for start in (0, end) if os.name == "posix" else ():
            assert ctypes.CDLL(None).mprotect(c_void_p(whole.ctypes.data + start), page, 0) == 0
        self.guard, self.address = whole[page : end - size], whole.ctypes.data + end - size
        self.array = whole[end - size : end].view(dtype).reshape(shape)
        if value is not None:
            self.array[...] = value

    def is_intact(self):
        return (self.guard == 0xFF).all()


def launch(kernel, inputs, outputs, paths, ranges=None, group=0, interrupt=None):
    """Fills `outputs`, which are guarded."""
    given = [Guarded(x.shape, x.dtype, x) for x in inputs]
    scratch, buffers = Guarded((kernel.scratch,), np.uint8), [*given, *outputs]
    pointers = (c_void_p * len(buffers))(*(buffer.address for buffer in buffers))
    interrupt = np.zeros(1, np.uint8) if interrupt is None else interrupt
    for first, stop in ranges or [(0, paths)]:
        kernel.run(pointers, scratch.address, paths, group, first, stop, interrupt.ctypes.data)
    assert all(buffer.is_intact() for buffer in [*buffers, scratch])
    assert all(a.array.tobytes() == b.tobytes() for a, b in zip(given, inputs, strict=True))
    return [output.array for output in outputs]


def compile_paths(fn, own, shared=(), summed=False, **options):
    """The kernel of `fn(*own_rows, *shared)`, and the types of its results."""
    program = jax.make_jaxpr(fn)(*(x[0] for x in own), *shared)
    layouts = (OWN,) * len(own) + (SHARED,) * len(shared)
    sums = (summed,) * len(program.out_avals)
    return build(program, layouts, sums, 1000, **options), program.out_avals


def on_kernel(fn, own, shared=(), summed=False, **options):
    own, shared = [np.asarray(x) for x in own], [np.asarray(x) for x in shared]
    kernel, types = compile_paths(fn, own, shared, summed, **options)
    paths = len(own[0])
    outputs = [
        Guarded(t.shape, np.float64, 0) if summed else Guarded((paths, *t.shape), t.dtype)
        for t in types
    ]
    return launch(kernel, [*own, *shared], outputs, paths, [(0, 1), (1, 1), (1, paths)])


def on_xla(fn, own, shared=()):
    """One path at a time, since `vmap` rewrites branches, loops and indexing."""
    mapped = jax.jit(lambda own, shared: jax.lax.map(lambda row: fn(*row, *shared), own))
    return [np.asarray(x) for x in jax.tree.leaves(mapped(list(own), list(shared)))]


def assert_same(found, expected, roundings=0, name=""):
    """Equal, signs of zero too, or else within so many roundings of 1 or of the value."""
    assert found.dtype == expected.dtype and found.shape == expected.shape, name
    if found.dtype.kind == "f" and roundings:
        tolerance = roundings * np.finfo(found.dtype).eps
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=name)
        return
    np.testing.assert_array_equal(found, expected, err_msg=name)
    if found.dtype.kind == "f":
        signs = (np.signbit(x) & (x == x) for x in (found, expected))
        np.testing.assert_array_equal(*signs, err_msg=name)


def assert_agrees(fn, own, shared=(), roundings=0, lanes=(None,), **options):
    """The kernel gives XLA's results, and the very same bits for each number of lanes."""
    expected = on_xla(fn, own, shared)
    shapes = jax.eval_shape(fn, *(x[0] for x in own), *shared)
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]
    first, *others = (on_kernel(fn, own, shared, lanes=count, **options) for count in lanes)
    for n, name in enumerate(names):
        assert_same(first[n], expected[n], roundings, name)
        for other in others:
            assert_same(other[n], first[n], 0, name)
