"""Calling Python with the addresses of XLA's buffers, through its foreign function interface.

The structs are those of `xla/ffi/api/c_api.h`, which comes with jaxlib.
"""

import collections
import ctypes
import functools
import re
import weakref
from collections.abc import Callable, Sequence
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array

from .kernel import Unsupported

Callee = Callable[[list[int]], None]
TARGET = "jaxlevy_kernel"
# A minor version only adds to the ends of structs.
KNOWN_MAJOR, OLDEST_MINOR = 0, 3
_METADATA, _CANCELLED, _INTERNAL = 1, 1, 13

# A callee is kept by the executables that name it. One may be dropped while its last call is
# still in XLA's queue, so the latest are also kept here.
_callees: weakref.WeakValueDictionary[bytes, Callee] = weakref.WeakValueDictionary()
_latest: collections.deque[Callee] = collections.deque(maxlen=64)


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
    sides = frame.args, frame.results
    callee([buffer.contents.data for side in sides for buffer in side.items[: side.size]])


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handler(pointer: Any) -> int | None:
    # ctypes would swallow an exception, and XLA would then read results that nothing wrote.
    try:
        frame = pointer.contents
        if (
            frame.extension
            and (asked := _Extension.from_address(frame.extension)).type == _METADATA
        ):
            answer = asked.metadata.contents.version
            answer.major, answer.minor = version()
        else:
            _execute(frame)
        return None
    except BaseException as error:
        code = _CANCELLED if isinstance(error, KeyboardInterrupt) else _INTERNAL
        message = f"{type(error).__name__} in jaxlevy's kernel. {error}".encode(errors="replace")
        create = pointer.contents.api.contents.create_error
        return create(_Error(ctypes.sizeof(_Error), None, message, code))


@functools.cache
def _register() -> None:
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(_handler), platform="cpu")


def call(
    callee: Callee, name: str, keep: Callable[[Any], None], types: list[Any], args: list[Array]
) -> Sequence[Array]:
    """Traced code that calls `callee` with the addresses of `args` and of results of `types`.

    `name` must follow from what the callee does, since JAX's disk cache hands the code to other
    processes. `keep` ties an object's life to that of the executable.
    """
    _register()
    callee = _callees.setdefault(name.encode(), callee)
    keep(callee)
    _latest.append(callee)
    return jax.ffi.ffi_call(TARGET, types)(*args, name=name)
