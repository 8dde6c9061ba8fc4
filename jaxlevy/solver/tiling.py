"""Splitting paths and time into tiles that suit the device, and paths over devices."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Array, Int

from ..schemes.base import Tile
from .progress import tick

# Numbers in a tile, and the most (path, block) pairs in it. A CPU's tile stays in its cache; an
# accelerator's has to fill its cores.
CPU_TILE = (2**16, 2**10)
ACCELERATOR_TILE = (2**25, 2**19)
# Past this many states kept for the backward pass, each chunk of paths is recomputed as a whole.
_MOST_KEPT_STATES = 2**25


class Layout(NamedTuple):
    """`chunks` of `chunk_paths` paths, each taken through `tiles` of `tile_blocks` blocks."""

    paths: int
    steps: int
    width: int
    block_length: int
    chunks: int
    chunk_paths: int
    tiles: int
    tile_blocks: int
    mesh: Mesh | None
    progress: bool

    @property
    def rows(self) -> int:
        return self.tile_blocks * self.block_length


def _even_parts(total: int, largest: int) -> tuple[int, int]:
    """The fewest equal parts that cover `total`, and their size."""
    parts = -(-total // max(largest, 1))
    return parts, -(-total // parts)


def _devices(mesh: Mesh | None) -> list[Any]:
    return jax.local_devices()[:1] if mesh is None else list(mesh.devices.flat)


def plan_layout(
    paths: int, steps: int, block_length: int, width: int, mesh: Any, progress: bool
) -> Layout:
    """`width` is how many numbers one path needs in one step."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}. Build one with "
            'jax.make_mesh((jax.device_count(),), ("paths",)).'
        )
    devices = _devices(mesh)
    numbers, most_lanes = CPU_TILE if devices[0].platform == "cpu" else ACCELERATOR_TILE
    lanes = min(max(numbers // (block_length * width), 64), most_lanes)
    chunks, chunk_paths = _even_parts(-(-paths // len(devices)), lanes)
    tiles, tile_blocks = _even_parts(-(-steps // block_length), lanes // chunk_paths)
    shape = (chunks * len(devices), chunk_paths, tiles, tile_blocks)
    return Layout(paths, steps, width, block_length, *shape, mesh, bool(progress))


def _memory(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return limit or math.inf


def check_output_fits(size: int, mesh: Mesh | None, remedy: str) -> None:
    """Refuse an output of `size` bytes that the devices cannot hold."""
    devices = _devices(mesh)
    local = jax.local_devices()[0]
    # The CPU devices of one process share its memory.
    pools = {device.process_index for device in devices} if local.platform == "cpu" else devices
    available = len(pools) * _memory(local)
    if size > available:
        raise ValueError(
            f"The output would take {size / 1e9:,.1f} GB, and memory holds {available / 1e9:,.1f} "
            f"GB. {remedy}"
        )


def automatic(mesh: Mesh) -> Mesh:
    """The mesh with automatic axes, which let a result be sliced and reduced freely."""
    return Mesh(mesh.devices, mesh.axis_names)


def over_devices(function: Callable[..., Any], mesh: Mesh | None, count: int, *shared: Any) -> Any:
    """`function(numbers, *shared)` on each device's share of `range(count)`, joined."""
    numbers = jnp.arange(count, dtype=jnp.int32)
    if mesh is None:
        return function(numbers, *shared)
    # `shard_map` cannot close over arrays that are on a mesh, so they go in as arguments.
    arrays, rest = eqx.partition(shared, eqx.is_array)
    in_use = [jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays)]
    if any(AxisType.Explicit in m.axis_types for m in [*in_use, jax.sharding.get_abstract_mesh()]):
        raise ValueError(
            "mesh= cannot be used with arrays that are placed on explicit axes, or inside "
            "jax.set_mesh of them. Make the mesh with axis_types of jax.sharding.AxisType.Auto."
        )
    spec = PartitionSpec(mesh.axis_names)
    return jax.shard_map(
        lambda numbers, arrays: function(numbers, *eqx.combine(arrays, rest)),
        mesh=automatic(mesh),
        in_specs=(spec, PartitionSpec()),
        out_specs=spec,
        check_vma=False,
    )(numbers, arrays)


def over_paths(function: Callable[..., Any], layout: Layout, *shared: Any) -> Any:
    """`function(chunks, layout, *shared)` for all chunks, with one result for each real path."""
    results = over_devices(
        lambda chunks, *shared: function(chunks, layout, *shared),
        layout.mesh,
        layout.chunks,
        *shared,
    )
    return jax.tree.map(lambda leaf: leaf[: layout.paths], results)


def sweep(
    chunks: Int[Array, " chunks"],
    layout: Layout,
    start: Any,
    advance: Callable[[Any, Tile], tuple[Any, Any]],
    finish: Callable[[Any, Any], Any],
) -> Any:
    """Take each chunk through its tiles, and join the results along their first axis, the paths.

    `advance(carry, tile)` returns the next carry and an output; `finish(carry, outputs)` ends a
    chunk. A gradient recomputes each tile rather than storing it.
    """
    advance = jax.checkpoint(advance, prevent_cse=False)

    def run_chunk(chunk: Array) -> Any:
        paths = chunk * layout.chunk_paths + jnp.arange(layout.chunk_paths, dtype=jnp.int32)
        # Spare lanes repeat the last path, so they cannot fail on their own.
        paths = jnp.minimum(paths, layout.paths - 1)

        def run_tile(carry: Any, index: Array) -> tuple[Any, Any]:
            if layout.progress:
                share = (
                    1 if layout.mesh is None else layout.mesh.size / len(layout.mesh.local_devices)
                )
                tick(round(layout.chunks * layout.tiles / share))
            blocks = index * layout.tile_blocks + jnp.arange(layout.tile_blocks, dtype=jnp.int32)
            return advance(carry, Tile(paths, blocks, layout.block_length, layout.steps))

        return finish(*lax.scan(run_tile, start, jnp.arange(layout.tiles, dtype=jnp.int32)))

    if layout.paths * layout.tiles * layout.width > _MOST_KEPT_STATES:
        run_chunk = jax.checkpoint(run_chunk, prevent_cse=False)

    results, lanes = lax.map(run_chunk, chunks), len(chunks) * layout.chunk_paths
    return jax.tree.map(lambda leaf: leaf.reshape(lanes, *leaf.shape[2:]), results)
