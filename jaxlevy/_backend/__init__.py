"""One path's program, run for every path: by a native kernel on a CPU, and else by XLA."""

from .choice import backend
from .machine import check_output_fits, cores, devices_of
from .mapping import over_paths
from .threads import map_in_threads

__all__ = ["backend", "check_output_fits", "cores", "devices_of", "map_in_threads", "over_paths"]
