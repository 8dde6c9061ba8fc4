"""From one path's jaxpr to a function that runs a range of paths, a block of lanes at a time."""

import contextlib
import ctypes
import functools
import hashlib
import weakref
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from jaxlevy._backend.kernel import Layout, Unsupported
from jaxlevy._backend.kernel.blocks import write_blocks
from jaxlevy._backend.kernel.code import BOOL, Processor
from jaxlevy._backend.kernel.memory import SMALL, Memory
from jaxlevy._backend.kernel.passes import captured, fuse_products, prune, varying, walk
from jaxlevy._backend.kernel.program import Block, Var, flatten
from jaxlevy._backend.kernel.sums import add_in_place

# A kernel takes fewer lanes to keep its scratch within the first, and gives up beyond the second.
_USUAL_SCRATCH, _LARGEST_SCRATCH = 2**25, 2**30
# A program with this many values has work enough in two registers, and compiles twice as fast.
_LONG_PROGRAM = 2500
# With fewer values than the first, a round of jumps is brief. The second are the most that a loop
# carries in four registers each.
_SHORT_PROGRAM, _BUSY_CARRY = 1200, 6
# The steps from which a single path repays a longer compilation.
_LONG_PATH = 2**16
# XLA's matrix products are the faster from this size on.
_WIDE_MATRIX = 80 * 80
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
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def optimised(text: str, processor: Processor, vectorise: bool = False) -> tuple[Any, Any]:
    """LLVM's module and its target machine. To `vectorise` loops takes its usual, slow passes."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = processor.features + ",+fast-gather" * processor.has("avx2")
    target = llvm.Target.from_triple(processor.triple)
    machine = target.create_target_machine(processor.name, features, opt=2, jit=True)
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    options = llvm.create_pipeline_tuning_options()
    options.loop_vectorization, options.loop_unrolling = True, False
    builder = llvm.create_pass_builder(machine, options)
    (builder.getModulePassManager() if vectorise else passes).run(module, builder)
    return module, machine


@contextlib.contextmanager
def _interleaving() -> Iterator[None]:
    """To spare registers, LLVM would finish one's work before the next, and wait on each step.

    The option is global, and LLVM ends the process at one that it does not know.
    """
    set_option = llvm.set_option if llvm.llvm_version_info[0] <= 22 else lambda *_: None
    set_option("jaxlevy", "-misched-regpressure=false")
    try:
        yield
    finally:
        set_option("jaxlevy", "-misched-regpressure=true")


class Kernel:
    """`run(buffers, scratch, paths, group, first, stop, interrupt)` runs paths of one group.

    Attributes:
        scratch: The bytes that each thread needs, aligned to 64.
        lanes: How many paths run side by side.
        name: A hash of the code.
        pays: Whether it is likely to be faster than XLA.
    """

    def __init__(self, text: str, code: Memory, pays: bool, vectorise: bool):
        self.text, self.processor, self.pays = text, code.processor, pays
        self.scratch, self.lanes, self.vectorise = code.used, code.lanes, vectorise
        self.name = hashlib.sha256(text.encode()).hexdigest()[:32]

    @functools.cached_property
    def run(self) -> Any:
        engine = llvm.create_mcjit_compiler(*optimised(self.text, self.processor, self.vectorise))
        with _interleaving():
            engine.finalize_object()
        function: Any = _SIGNATURE(engine.get_function_address("run"))
        # The engine owns the machine code. In a cycle of garbage, its context could go first.
        weakref.finalize(function, engine.close).atexit = False
        return function


def _steps(block: Block) -> int:
    """The most steps that nested scans take."""
    inner = (op.params.get("length", 1) * _steps(one) for op in block.ops for one in op.blocks)
    return max(inner, default=1)


def _lanes_wait(path: Block, moving: set[Var]) -> bool:
    """Whether each step of a long scan holds a loop that carries much of the path's state."""
    scans = (op for op in walk(path) if op.name == "scan" and op.params["length"] > SMALL)
    loops = (op for scan in scans for op in walk(*scan.blocks) if op.name == "while")
    return any(len(moving.intersection(op.results)) > _BUSY_CARRY for op in loops)


def _lanes(register: int, path: Block, moving: set[Var], paths: int) -> int:
    """A few registers' worth, so that each one's latency hides behind the others' work."""
    work = sum(min(var.size, SMALL) for var in moving)
    lanes = register * (4 if work < _LONG_PROGRAM else 2)
    if _lanes_wait(path, moving):
        # Fewer lanes wait for fewer others, and their carry stays in the registers.
        lanes = register * (1 if work < _SHORT_PROGRAM else 2)
    while lanes >= 2 * paths or lanes * max([var.size for var in moving], default=0) >= 2**31:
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
    processor = processor or host()
    if (entry := _ENTRIES.get(processor.triple.split("-")[0])) is None:
        raise Unsupported(f"the processor {processor.triple}")
    sources, shared, path = flatten(program, [x is None or x.by_path for x in inputs])
    layouts = dict(zip(sources, inputs, strict=True))
    prune(shared, path)
    ops = list(walk(shared, path))
    for op in [*ops, None]:
        for var in (*op.inputs, *op.results) if op else (*sources, *path.results):
            if var.dtype not in _TYPES or var.size >= 2**31:
                where = f"the primitive {op.name}, with " if op else ""
                raise Unsupported(f"{where}an array of {var.dtype} and the shape {var.shape}")
    totals = add_in_place(shared, path, summed)
    fuse_products(shared, path)
    prune(shared, path)
    shared.results = captured(path)

    moving = varying(path)
    doubles = sum(1 if var.dtype.itemsize == 8 else -1 for var in moving if var.dtype.kind == "f")
    precision = 8 if doubles > 0 else 4
    lanes = lanes or _lanes(processor.register // precision, path, moving, max(paths, 1))
    while True:
        code = Memory(processor, lanes, precision)
        with np.errstate(all="ignore"):
            write_blocks(code, layouts, shared, path, summed, totals)
        if code.used <= _USUAL_SCRATCH or lanes == 1:
            break
        lanes = max(1, lanes >> (code.used // _USUAL_SCRATCH).bit_length())
    if code.used > _LARGEST_SCRATCH:
        raise Unsupported(f"a path that needs {code.used:,} bytes of memory")

    width = f'"{8 * processor.register}"'
    head = f"define internal void @paths({_PARAMETERS}) noinline nounwind"
    head += f' "prefer-vector-width"={width} "min-legal-vector-width"={width} {{\nentry:'
    lines = [*code.globals, head, *code.entry.items, "ret void }", entry.format(_PARAMETERS)]
    # A product that a path needs only once is not worth XLA's time to compile.
    repeated = walk(*(block for op in path.ops for block in op.blocks))
    products = [op for op in repeated if op.name == "dot_general" and op.results[0] in moving]
    pays = all(var.size < _WIDE_MATRIX for op in products for var in op.inputs)
    # One long path has no others beside it, but can draw the noise of several steps at once.
    return Kernel("\n".join(lines), code, pays, lanes == 1 and _steps(path) >= _LONG_PATH)
