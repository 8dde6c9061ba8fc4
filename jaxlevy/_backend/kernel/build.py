"""From one path's jaxpr to a function that runs a range of paths, a block of lanes at a time."""

import ctypes
import functools
import hashlib
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from jaxlevy._backend.kernel import Layout, Unsupported
from jaxlevy._backend.kernel.arrays import Array, Buffer, Entries, stored
from jaxlevy._backend.kernel.code import BOOL, INDEX, LONG, Processor, Value, Values
from jaxlevy._backend.kernel.emitter import Emitter
from jaxlevy._backend.kernel.memory import Index, Memory
from jaxlevy._backend.kernel.passes import captured, fuse_products, prune, varying, walk
from jaxlevy._backend.kernel.primitives import row
from jaxlevy._backend.kernel.program import Block, Var, flatten
from jaxlevy._backend.kernel.sums import Sums

# A kernel takes fewer lanes to keep its scratch within the first, and gives up beyond the second.
_USUAL_SCRATCH, _LARGEST_SCRATCH = 2**25, 2**30
_TYPES = {np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)}
_TYPES |= {BOOL, np.dtype(np.float32), np.dtype(np.float64)}
_PARAMETERS = (
    "ptr %buffers, ptr %scratch, i64 %paths, i64 %group, i64 %first, i64 %stop, ptr %interrupt"
)
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 4, ctypes.c_void_p)

# XLA takes subnormal numbers for zero, which also spares the processor its slow path for them.
_X86 = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define void @run({0}) {{
%saved = alloca i32
%flushing = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %saved)
store i32 u0x9FC0, ptr %flushing
call void @llvm.x86.sse.ldmxcsr(ptr %flushing)
call void @paths({0})
call void @llvm.x86.sse.ldmxcsr(ptr %saved)
ret void }}"""
_ARM = """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define void @run({0}) {{
%saved = call i64 @llvm.aarch64.get.fpcr()
%flushing = or i64 %saved, u0x1000000
call void @llvm.aarch64.set.fpcr(i64 %flushing)
call void @paths({0})
call void @llvm.aarch64.set.fpcr(i64 %saved)
ret void }}"""
_ENTRIES = {"x86_64": _X86, "aarch64": _ARM, "arm64": _ARM}


@functools.cache
def host() -> Processor:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def optimised(text: str, processor: Processor) -> tuple[Any, Any]:
    """LLVM's module and its target machine."""
    features = processor.features + ",+fast-gather" * processor.has("avx2")
    target = llvm.Target.from_triple(processor.triple)
    machine = target.create_target_machine(processor.name, features, opt=2, jit=True)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module, machine


class Kernel:
    """`run(buffers, scratch, paths, group, first, stop, interrupt)` runs paths of one group.

    Attributes:
        scratch: The bytes that each thread needs, aligned to 64.
        lanes: How many paths run side by side.
        name: A hash of the code.
        pays: Whether it is likely to be faster than XLA.
    """

    def __init__(self, text: str, code: Memory, pays: bool):
        self.text, self.processor, self.pays = text, code.processor, pays
        self.scratch, self.lanes = code.used, code.lanes
        self.name = hashlib.sha256(text.encode()).hexdigest()[:32]

    @functools.cached_property
    def run(self) -> Any:
        engine = llvm.create_mcjit_compiler(*optimised(self.text, self.processor))
        engine.finalize_object()
        function: Any = _SIGNATURE(engine.get_function_address("run"))
        function.engine = engine  # It owns the machine code.
        return function


class _Paths:
    """Writes the loop over blocks of paths, which reads the inputs and writes the outputs.

    Spare lanes of the last block repeat its last path, so they need no mask until they are summed.
    """

    def __init__(self, code: Memory):
        self.code, self.buffers = code, 0
        names = "%paths", "%group", "%first", "%stop"
        self.paths, self.group, self.first, self.stop = (code.argument(n, "i64") for n in names)

    def buffer(self, var: Var, layout: Layout) -> Value:
        """The next buffer, at its entries for this group."""
        code, self.buffers = self.code, self.buffers + 1
        place = code.offset(code.argument("%buffers", "ptr"), self.buffers - 1, 8)
        start = code.binary("mul", self.group, self.paths if layout.by_path else 1)
        return self._at(
            code.load_as("ptr", place, LONG, True), var, start if layout.by_group else 0
        )

    def _at(self, pointer: Value, var: Var, path: Value | int) -> Value:
        return self.code.offset(pointer, path, var.size * var.dtype.itemsize)

    def write(
        self,
        inputs: Sequence[tuple[Var, Layout | None]],
        shared: Block,
        path: Block,
        summed: Sequence[bool],
    ) -> None:
        code = self.code
        emitter = Emitter(code, varying(path) if code.lanes > 1 else set())
        sources = {var: self.buffer(var, layout) for var, layout in inputs if layout}
        pairs = zip(path.results, summed, strict=True)
        targets = [self.buffer(var, Layout(not total, not total)) for var, total in pairs]

        def block(number: Value, _: Values) -> Values:
            first = code.binary("add", self.first, code.binary("mul", number, code.lanes))
            count = code.extreme("min", code.binary("sub", self.stop, first), code.lanes)
            count = code.convert(count, INDEX)
            lane = code.lane_numbers() if code.lanes > 1 else code.constant(0, INDEX)
            lane = code.extreme("min", lane, code.binary("sub", count, 1)) if lane.varying else lane
            given: dict[Var, Array] = {}
            for var in filter(needed.__contains__, path.params):
                if var in sources:
                    rows = Array(code, (code.lanes, *var.shape), var.dtype, False)
                    given[var] = row(Buffer(rows, self._at(sources[var], var, first)), lane)
                else:
                    value = code.binary("add", code.convert(first, INDEX), lane)
                    given[var] = Entries(code, (), var.dtype, [code.convert(value, var.dtype)])
            with emitter.run(path, given) as results:
                for var, array, target, total in zip(
                    path.results, results, targets, summed, strict=True
                ):
                    if total:
                        self._add(array, target, count)
                    else:
                        self._save(array, self._at(target, var, first), count)
            return []

        needed = {*captured(Block([], shared.ops + path.ops, path.results))}
        given = {v: Buffer(emitter.like(v), sources[v]) for v in shared.params if v in needed}
        with emitter.run(shared, dict(given)):
            for var in shared.results:
                emitter.store_pending(var)
            span = code.binary("add", code.binary("sub", self.stop, self.first), code.lanes - 1)
            code.repeat(code.binary("div", span, code.lanes), [], block, poll=True)

    def _add(self, array: Array, target: Value, count: Value) -> None:
        code, double = self.code, np.dtype(np.float64)

        def visit(index: Index) -> None:
            moving, fixed = code.ravel(index, array.shape)
            place = code.offset(target, code.plus(moving or 0, fixed), 8)
            value = array.get(index)
            if code.lanes > 1:
                value = code.select(code.binary("lt", code.lane_numbers(), count), value, 0)
                value = code.sum_of_lanes(code.convert(code.spread(value), double))
            code.store(
                place, code.binary("add", code.load(place, double), code.convert(value, double))
            )

        code.each(array.shape, visit)

    def _save(self, array: Array, target: Value, count: Value) -> None:
        """Turns entries of lanes into paths of entries."""
        code, size = self.code, array.size
        if not size:
            return
        ready = isinstance(array, Buffer) and array.varying == (code.lanes > 1)
        source: Any = array if ready else stored(array, code.lanes > 1)
        dtype, side = source.held, code.tile(source.held)
        width, tiled = dtype.itemsize, size - size % side

        def places(path: Value, entry: Value) -> tuple[Value, Value]:
            start = code.offset(code.offset(source.pointer, path, width), entry, source.stride)
            return start, code.offset(code.offset(target, path, size * width), entry, width)

        def squares(path: Value, entry: Value) -> Values:
            type, (start, end) = f"<{side} x {code.type(dtype, False)}>", places(path, entry)
            rows = [
                code.load_as(type, code.offset(start, n, source.stride), dtype) for n in range(side)
            ]
            for n, turned in enumerate(code.transposed(rows)):
                code.store(code.offset(end, n, size * width), turned)
            return []

        def singles(path: Value, entry: Value) -> Values:
            start, end = places(path, entry)
            code.store(end, code.load(start, dtype))
            return []

        def cover(paths: tuple[Any, Any], entries: tuple[int, int], step: int, visit: Any) -> None:
            def along(n: Value, _: Values) -> Values:
                path = code.plus(code.times(n, step), paths[0])
                turns = (entries[1] - entries[0]) // step
                return code.repeat(
                    turns, [], lambda m, _: visit(path, code.plus(code.times(m, step), entries[0]))
                )

            if entries[1] > entries[0]:
                code.repeat(code.divmod(code.binary("sub", paths[1], paths[0]), step)[0], [], along)

        def general() -> Values:
            whole = code.binary("and", count, -side)
            cover((0, whole), (0, tiled), side, squares)
            cover((whole, count), (0, tiled if side > 1 else 0), 1, singles)
            cover((0, count), (tiled, size), 1, singles)
            return []

        def at_once() -> Values:
            code.store(target, code.load(source.pointer, dtype, source.varying))
            return []

        full = code.binary("eq", count, code.lanes) if size == 1 else code.constant(False, BOOL)
        code.branch(full, at_once, general)


def _lanes(processor: Processor, precision: int, path: Block, paths: int) -> int:
    """A few registers' worth, so that one's latency hides behind the others."""
    lanes = min(64, 2 * processor.register // precision * 2)
    while lanes > paths * 2 - 1:
        lanes //= 2
    return lanes if lanes >= 4 else 1


def build(
    program: Any,
    inputs: tuple[Layout | None, ...],
    summed: tuple[bool, ...],
    paths: int,
    *,
    lanes: int | None = None,
    processor: Processor | None = None,
) -> Kernel:
    """Compiles one path's program, or raises `Unsupported`.

    Args:
        program: A closed jaxpr.
        inputs: The leading axes of each input's buffer, or `None` for the path's number.
        summed: For each output, whether it is added over the paths to a buffer of `float64`.
            The others are laid out as `(groups, paths, *shape)`.
        paths: How many paths to expect. The kernel runs any number.
        lanes: A power of two up to 64, in place of the number that suits the program.
        processor: What to write code for, in place of this machine.
    """
    native = host()
    processor = processor or native
    if (entry := _ENTRIES.get(processor.triple.split("-")[0])) is None:
        raise Unsupported(f"the processor {processor.triple}")
    sources, shared, path = flatten(program, [x is None or x.by_path for x in inputs])
    prune(shared, path)
    ops = list(walk(shared, path))
    for op in [*ops, None]:
        for var in (*op.inputs, *op.results) if op else (*sources, *path.results):
            if var.dtype not in _TYPES or var.size >= 2**31:
                where = f"the primitive {op.name}, with " if op else ""
                raise Unsupported(f"{where}an array of {var.dtype} and the shape {var.shape}")
    Sums(shared, path).rewrite(path)
    fuse_products(shared, path)
    prune(shared, path)
    shared.results = captured(path)

    moving = varying(path)
    doubles = sum(1 if var.dtype.itemsize == 8 else -1 for var in moving if var.dtype.kind == "f")
    precision = 8 if doubles > 0 else 4
    lanes = lanes or _lanes(processor, precision, path, paths)
    while lanes > 1 and lanes * max(var.size for var in moving or [Var((), BOOL)]) >= 2**31:
        lanes //= 2
    while True:
        code = Memory(processor, lanes, precision)
        with np.errstate(all="ignore"):
            _Paths(code).write(list(zip(sources, inputs, strict=True)), shared, path, summed)
        if code.used <= _USUAL_SCRATCH or lanes == 1:
            break
        lanes = max(1, lanes >> (code.used // _USUAL_SCRATCH).bit_length())
    if code.used > _LARGEST_SCRATCH:
        raise Unsupported(f"a path that needs {code.used:,} bytes of memory")

    width = f'"{8 * processor.register}"'
    head = f"define internal void @paths({_PARAMETERS}) noinline nounwind"
    head += f' "prefer-vector-width"={width} "min-legal-vector-width"={width} {{\nentry:'
    lines = [*code.globals, head, *code.entry.items, "ret void }", entry.format(_PARAMETERS)]
    products = [op for op in ops if op.name == "dot_general" and op.results[0] in moving]
    pays = all(var.size < 128 * 128 for op in products for var in op.inputs)
    return Kernel("\n".join(lines), code, pays)
