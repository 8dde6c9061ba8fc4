"""What a scheme is: a way to prepare the law of a process's increments, and to draw from it."""

import abc

from jaxtyping import Array, Float, Int

from .._core.faults import Fault
from .._core.parameters import Checked
from .._core.record import Record
from ..grid import Spacing
from ..process import LevyProcess
from .blocks import Block
from .random.source import Source


class AbstractLaw(Record):
    """The law of one process's increments on one grid, ready to draw from."""

    @abc.abstractmethod
    def draw(self, source: Source, block: Block) -> tuple[Float[Array, " steps"], Int[Array, ""]]:
        """The increment of each step, and how many jumps were drawn one by one."""

    def score(self, source: Source, block: Block) -> Float[Array, ""]:
        """Under a scored scheme, it has the derivative of the log likelihood of those jumps."""
        raise NotImplementedError


class AbstractScheme(Checked):
    """A way to draw a driver's increments."""

    @abc.abstractmethod
    def prepare(self, process: LevyProcess, spacing: Spacing) -> tuple[AbstractLaw, list[Fault]]:
        """Do the work that all paths share. Parameters may be traced, and the horizon 0."""

    @property
    def jump_limit(self) -> int | None:
        """The most large jumps that a path may have, if the user chose a number."""
        return None

    @property
    def is_scored(self) -> bool:
        """Whether a derivative holds the large jumps, and a path's weight accounts for them."""
        return False

    def scored(self) -> "AbstractScheme":
        """The scheme for `gradient="score"`."""
        raise ValueError(
            f'gradient="score" needs jumps that are drawn one by one, and scheme='
            f"{type(self).__name__} draws whole steps. Use GaussianSmallJumps, the default."
        )
