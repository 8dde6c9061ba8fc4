"""Calling Python with the addresses of XLA's buffers, through its foreign function interface.

The structs are those of `xla/ffi/api/c_api.h`, which comes with jaxlib.
"""

import atexit
import ctypes
import functools
import os
import re
import time
import weakref
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path
from threading import Lock, current_thread, main_thread
from typing import Any

import jax
from jaxtyping import Array

from .kernel import Unsupported
from .threads import exiting

Callee = Callable[[list[int]], None]
TARGET = "jaxlevy_kernel"
# A minor version only adds to the ends of structs.
KNOWN_MAJOR, OLDEST_MINOR = 0, 3
_METADATA, _CANCELLED, _INTERNAL = 1, 1, 13
_MOST_RECENT = 128

# A callee is kept by the executables that name it. One may be dropped while its last call is
# still in XLA's queue, so those that were used last are also kept here.
_callees: weakref.WeakValueDictionary[bytes, Callee] = weakref.WeakValueDictionary()
_keep_recent = functools.lru_cache(_MOST_RECENT)(lambda callee: None)
# The handler's count of running calls and its flag that refuses new ones, once it exists.
_gates: list[tuple[c_int, c_int]] = []
_registering = Lock()


def _struct(**fields: Any) -> Any:
    return type("Struct", (ctypes.Structure,), {"_fields_": list(fields.items())})


_extensible = functools.partial(_struct, struct_size=c_size_t, extension=c_void_p)
_Version = _extensible(major=c_int, minor=c_int)
_Metadata = _struct(struct_size=c_size_t, version=_Version)
_Extension = _struct(struct_size=c_size_t, type=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _extensible(message=c_char_p, code=c_int)
_Api = _extensible(
    version=_Version, internal=c_void_p, create_error=ctypes.PYFUNCTYPE(c_void_p, POINTER(_Error))
)
_Buffer = _extensible(dtype=c_int, data=c_size_t)
_Buffers = _extensible(size=c_int64, types=c_void_p, items=POINTER(POINTER(_Buffer)))
_Text = _struct(data=c_void_p, size=c_size_t)
_Texts = _extensible(size=c_int64, types=c_void_p, names=c_void_p, items=POINTER(POINTER(_Text)))
_Frame = _extensible(
    api=POINTER(_Api), context=c_void_p, stage=c_int, args=_Buffers, results=_Buffers, texts=_Texts
)


@functools.cache
def version() -> tuple[int, ...]:
    """That of the interface, or nothing if jaxlib does not say."""
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h")
    text = header.read_text("utf-8") if header.exists() else ""
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", text)))


def check_version() -> None:
    if not (KNOWN_MAJOR, OLDEST_MINOR) <= version() < (KNOWN_MAJOR + 1,):
        name = ".".join(map(str, version())) or "unknown"
        raise Unsupported(f"the version of XLA's foreign function interface is {name}")


def _execute(frame: Any) -> None:
    text = frame.texts.items[0].contents
    callee = _callees.get(ctypes.string_at(text.data, text.size))
    if callee is None:
        raise LookupError(
            "This code was compiled in another process, or its kernel has been freed. Call "
            "jax.clear_caches() and compile it again. To move code, use jax.export."
        )
    _keep_recent(callee)
    sides = frame.args, frame.results
    callee([buffer.contents.data for side in sides for buffer in side.items[: side.size]])


@ctypes.CFUNCTYPE(None, POINTER(_Frame), POINTER(c_void_p))
def _answer(pointer: Any, answer: Any) -> None:
    """Store XLA's error, or null for success. After Ctrl-C on the main thread, store nothing."""
    try:
        frame = pointer.contents
        asked = _Extension.from_address(frame.extension) if frame.extension else None
        if asked and asked.type == _METADATA:
            ours = asked.metadata.contents.version
            ours.major, ours.minor = version()
        else:
            _execute(frame)
        answer[0] = None
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and current_thread() is main_thread():
            return
        message = f"{type(error).__name__} in jaxlevy's kernel. {error}".encode(errors="replace")
        create = pointer.contents.api.contents.create_error
        answer[0] = create(_Error(ctypes.sizeof(_Error), None, message, _INTERNAL))


# What XLA calls. Python cannot do this itself: Ctrl-C can strike a function before its `try`, and
# then ctypes returns garbage. Nor may XLA's threads enter an interpreter that is shutting down.
_HANDLER = """
@running = global i32 0
@closed = global i32 0
@message = constant [29 x i8] c"jaxlevy's kernel was stopped\\00"
@stopped = global {{i64, ptr, ptr, i32}} {{i64 {error_size}, ptr null, ptr @message, i32 {code}}}

define ptr @handler(ptr %frame) {{
  %answer = alloca ptr
  store ptr %frame, ptr %answer
  atomicrmw add ptr @running, i32 1 seq_cst
  %closed = load atomic i32, ptr @closed seq_cst, align 4
  %open = icmp eq i32 %closed, 0
  br i1 %open, label %python, label %stop
python:
  call void inttoptr (i64 {answer} to ptr)(ptr %frame, ptr %answer)
  %given = load ptr, ptr %answer
  %none = icmp eq ptr %given, %frame
  br i1 %none, label %interrupt, label %end
interrupt:
  call void inttoptr (i64 {interrupt} to ptr)()
  br label %stop
stop:
  %api.at = getelementptr i8, ptr %frame, i64 {api}
  %api = load ptr, ptr %api.at
  %create.at = getelementptr i8, ptr %api, i64 {create}
  %create = load ptr, ptr %create.at
  %error = call ptr %create(ptr @stopped)
  br label %end
end:
  %result = phi ptr [%given, %python], [%error, %stop]
  atomicrmw sub ptr @running, i32 1 seq_cst
  ret ptr %result
}}
"""


@functools.cache
def _register() -> None:
    from llvmlite import binding as llvm

    text = _HANDLER.format(
        error_size=ctypes.sizeof(_Error),
        code=_CANCELLED,
        answer=ctypes.cast(_answer, c_void_p).value,
        interrupt=ctypes.cast(ctypes.pythonapi.PyErr_SetInterrupt, c_void_p).value,
        api=_Frame.api.offset,
        create=_Api.create_error.offset,
    )
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    engine.finalize_object()
    handler = ctypes.CFUNCTYPE(None)(engine.get_function_address("handler"))
    running, closed = (
        c_int.from_address(engine.get_global_value_address(name)) for name in ("running", "closed")
    )
    engine.detach()  # XLA's queue may outlive every Python object.
    _gates.append((running, closed))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")


@atexit.register
def _close() -> None:
    """Stop the calls that nobody waited for, and refuse those that are still queued."""
    exiting.set()
    for running, closed in _gates:
        closed.value = 1
        while running.value > 0:
            time.sleep(0.01)


def _forget_running() -> None:
    for running, _ in _gates:
        running.value = 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_running)


def call(
    callee: Callee, name: str, keep: Callable[[Any], None], types: list[Any], args: list[Array]
) -> Sequence[Array]:
    """Traced code that calls `callee` with the addresses of `args` and of results of `types`.

    `name` must follow from what the callee does, since JAX's disk cache hands the code to other
    processes. `keep` ties an object's life to that of the executable.
    """
    with _registering:
        _register()
    callee = _callees.setdefault(name.encode(), callee)
    keep(callee)
    _keep_recent(callee)
    return jax.ffi.ffi_call(TARGET, types)(*args, name=name)
