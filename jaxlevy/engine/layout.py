"""Cutting paths and steps into tiles that suit the device."""

import math
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Int

from .._core import cpu
from .._core.arrays import default_device
from ..schemes.base import Tile, block_length

# Numbers in a tile, and in one loop over it. A CPU's tile stays in its cache; an accelerator's has
# to fill its cores.
CPU_TILE = (cpu.TILE_NUMBERS, cpu.KERNEL_NUMBERS)
ACCELERATOR_TILE = (2**25, 2**19)
_FEWEST_LANES = 128
# The event loop has many small kernels, which need more lanes to be worth their calls.
_EVENT_TILES = 4
# Path-steps that are worth another core.
_CORE_WORK = 2**19


class Layout(NamedTuple):
    """How a chunk of `lanes` paths is taken through `tiles` of `tile_blocks` blocks of steps.

    It does not hold the number of paths, so large batches of any size share one program.
    """

    steps: int
    # How many numbers one path needs in one step.
    width: int
    lanes: int
    block_length: int
    tiles: int
    tile_blocks: int
    kernel_numbers: int

    @property
    def rows(self) -> int:
        return self.tile_blocks * self.block_length

    def tile(self, paths: Int[Array, " lanes"], index: Array | int) -> Tile:
        blocks = index * self.tile_blocks + jnp.arange(self.tile_blocks, dtype=jnp.int32)
        return Tile(paths, blocks, self.block_length, self.steps, self.kernel_numbers)


def _even_parts(total: int, largest: int) -> tuple[int, int]:
    """The fewest equal parts that cover `total`, and their size."""
    parts = -(-total // max(largest, 1))
    return parts, -(-total // parts)


def devices_of(mesh: object) -> list[Any]:
    """The devices that will run the paths. It checks `mesh`."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}. Build one with "
            'jax.make_mesh((jax.device_count(),), ("paths",)).'
        )
    return [default_device()] if mesh is None else list(mesh.devices.flat)


def plan_layout(
    paths: int,
    steps: int,
    width: int,
    mesh: Mesh | None,
    block: int | None = None,
    events: bool = False,
) -> Layout:
    """The layout for a batch. `block` replaces the schemes' own length of a block.

    `events` says that the event loop will run it.
    """
    devices, block = devices_of(mesh), block or block_length(steps)
    on_cpu = devices[0].platform == "cpu"
    numbers, kernel_numbers = CPU_TILE if on_cpu else ACCELERATOR_TILE
    if events and on_cpu:
        numbers *= _EVENT_TILES
    # A few components still fit the cache, and are quicker in wide loops.
    fitting = numbers // (block * -(-max(width, 1) // 4))
    most = min(max(2 ** fitting.bit_length() // 2, _FEWEST_LANES), kernel_numbers)
    workers = len(devices)
    if on_cpu and mesh is None:
        workers = max(min(cpu.cores(), paths * steps // _CORE_WORK, paths // 16), 1)
    share = -(-paths // workers)
    lanes = most if share >= 4 * most else _even_parts(share, most)[1]
    tiles, tile_blocks = _even_parts(-(-steps // block), most // lanes)
    return Layout(steps, width, lanes, block, tiles, tile_blocks, kernel_numbers)


def _memory(device: Any) -> float:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return limit or math.inf


def check_output_fits(size: int, mesh: Mesh | None, remedy: str) -> None:
    """Refuse an output of `size` bytes that the devices cannot hold."""
    devices = devices_of(mesh)
    local = next((d for d in devices if d.process_index == jax.process_index()), devices[0])
    # The CPU devices of one process share its memory.
    pools = {device.process_index for device in devices} if local.platform == "cpu" else devices
    available = len(pools) * _memory(local)
    if size > available:
        raise ValueError(
            f"The output would take {size / 1e9:,.1f} GB, and memory holds {available / 1e9:,.1f} "
            f"GB. {remedy}"
        )
