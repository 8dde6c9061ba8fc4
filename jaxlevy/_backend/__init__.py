"""One path's program, run for every path: by a native kernel on a CPU, and else by XLA."""
