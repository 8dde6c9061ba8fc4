"""Running a function of one chunk on a whole batch of paths: in a loop, on threads or devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._core import cpu
from .._core.arrays import on_host
from .._core.sharding import WHOLE, on_plain_arrays
from .layout import Layout, devices_of
from .progress import Ticker
from .threads import for_threads, join_batches

# Past this many states kept for the backward pass, each chunk of paths is recomputed as a whole.
MOST_KEPT_STATES = 2**24
# A thread's call takes about this many path-steps, which hides what the call itself costs. A step
# is counted as at least `_SHORTEST_PATH` of them, for the work that a path needs once.
_CALL_WORK, _SHORTEST_PATH = 2**20, 32


class Batch(NamedTuple):
    """Which paths to run, and where. With `paths=None` there is one, and results lose its axis."""

    paths: int | None
    layout: Layout
    mesh: Mesh | None = None
    progress: bool = False

    @property
    def count(self) -> int:
        return self.paths or 1


class Chunk(NamedTuple):
    """Paths that advance together. Spare lanes repeat the last path, so they cannot fail alone."""

    paths: Int[Array, " lanes"]
    # Their rows of the arrays that have one for each path.
    own: PyTree[Array]
    layout: Layout
    # To call once for each tile.
    tick: Ticker


ChunkFunction = Callable[..., PyTree[Array]]


def automatic(mesh: Mesh) -> Mesh:
    """The mesh with automatic axes, which let a result be sliced and reduced freely."""
    return Mesh(mesh.devices, mesh.axis_names)


def over_devices(
    function: Callable[..., Any], mesh: Mesh | None, split: PyTree, *shared: PyTree
) -> PyTree:
    """`function(part, *shared)` for each device's part of `split`, joined along the first axis."""
    if mesh is None:
        return function(split, *shared)
    # `shard_map` cannot close over arrays that are on a mesh, so they go in as arguments.
    arrays, rest = eqx.partition(shared, eqx.is_array)
    spec = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        lambda part, arrays: function(part, *eqx.combine(arrays, rest)),
        mesh=automatic(mesh),
        in_specs=(spec, PartitionSpec()),
        out_specs=spec,
        check_vma=False,
    )(split, arrays)


def _chunk_by_chunk(
    function: ChunkFunction, layout: Layout, tick: Ticker, shared: PyTree, rows: PyTree
) -> PyTree[Array]:
    """`rows` are the paths' numbers and their own arrays, for a whole number of chunks."""

    def run(rows: PyTree) -> PyTree[Array]:
        return function(Chunk(rows[0], rows[1], layout, tick), *shared)

    paths = len(rows[0])
    if paths * layout.tiles * layout.width > MOST_KEPT_STATES:
        run = jax.checkpoint(run, prevent_cse=False)
    chunks = paths // layout.lanes
    results = lax.map(
        run, jax.tree.map(lambda v: v.reshape(chunks, layout.lanes, *v.shape[1:]), rows)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(paths, *leaf.shape[2:]), results)


def _on_devices(
    function: ChunkFunction, batch: Batch, own: PyTree, shared: PyTree
) -> PyTree[Array]:
    layout, devices = batch.layout, devices_of(batch.mesh)
    chunks = -(-batch.count // (layout.lanes * len(devices)))
    numbers = jnp.arange(chunks * len(devices) * layout.lanes, dtype=jnp.int32)

    def padded(leaf: Array) -> Array:
        spare = [(0, len(numbers) - batch.count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, spare, mode="edge")

    here = 1 if batch.mesh is None else len(batch.mesh.local_devices)
    tick = Ticker(chunks * here * layout.tiles * batch.progress)
    rows = jnp.minimum(numbers, batch.count - 1), jax.tree.map(padded, own)

    def run(rows: PyTree, shared: PyTree) -> PyTree[Array]:
        return _chunk_by_chunk(function, layout, tick, shared, rows)

    results = over_devices(run, batch.mesh, rows, shared)
    return jax.tree.map(lambda leaf: leaf[: batch.paths] if batch.paths else leaf[0], results)


@eqx.filter_jit
def _in_one_program(
    function: ChunkFunction, batch: Batch, own: PyTree, shared: PyTree
) -> PyTree[Array]:
    mesh = batch.mesh
    divides = mesh is not None and batch.paths and batch.paths % mesh.size == 0
    spec = PartitionSpec(mesh.axis_names) if mesh and divides else WHOLE
    return on_plain_arrays(_on_devices, function, batch, own, shared, specs=spec)


def _on_threads(
    function: ChunkFunction, batch: Batch, own: PyTree, shared: PyTree
) -> PyTree[Array]:
    layout, chunks = batch.layout, -(-batch.count // batch.layout.lanes)
    work = layout.lanes * max(layout.steps, _SHORTEST_PATH) * max(layout.width, 1)
    # A power of two, so that most numbers of paths share a program. Cores end at about one time.
    each = max(min(_CALL_WORK // work, chunks // (4 * cpu.cores())), 1)
    each = 2 ** each.bit_length() // 2
    tick = Ticker(-(-chunks // each) * each * layout.tiles * batch.progress)
    compiled, own = for_threads(_chunk_by_chunk, function, layout, tick, shared), on_host(own)

    def run(numbers: np.ndarray) -> PyTree[Array]:
        return compiled((numbers, jax.tree.map(lambda leaf: leaf[numbers], own)))

    return join_batches(run, batch.count, each * layout.lanes, batch.paths is not None)


def over_paths(
    function: ChunkFunction, batch: Batch, own: PyTree, *shared: PyTree
) -> PyTree[Array]:
    """`function(chunk, *shared)` for every chunk, compiled, with its results joined.

    Args:
        function: It returns arrays with the chunk's paths on their first axis. Compiled code is
            found by its identity, so define it at the top of a module.
        batch: The paths.
        own: A pytree of arrays with a row for each path, or `None`.
        *shared: Pytrees that all chunks read. Leaves that are not arrays are static.
    """
    eager = batch.mesh is None and cpu.runs_now((own, shared))
    return (_on_threads if eager else _in_one_program)(function, batch, own, shared)
