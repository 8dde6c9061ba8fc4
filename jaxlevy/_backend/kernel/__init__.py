"""The compiler from one path's jaxpr to vector code, with one path in each lane."""

from typing import NamedTuple


class Unsupported(Exception):
    """The kernel cannot run this program. The message names the primitive or the reason."""


class Layout(NamedTuple):
    """The leading axes of an input's buffer. Groups are the entries of a user's `vmap`."""

    by_group: bool
    by_path: bool
