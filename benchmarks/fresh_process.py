"""A process that takes measurements on the jaxlevy of one checkout, as it is asked for them.

Both ends are here. A request is a line of JSON, and so is its answer.
"""

import functools
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import harness
import jax
import numpy as np


class FreshProcess:
    """The asking end, as a context manager. The process is idle between requests."""

    def __init__(self, checkout, shrink, is_release):
        # A cache on disk would hide the compilations that are to be measured.
        settings = {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
        self.checkout = checkout
        self.process = subprocess.Popen(
            [sys.executable, __file__, json.dumps([str(checkout), shrink, is_release])],
            env=os.environ | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        # Waiting until it is ready keeps its imports out of another process's times.
        self._answer()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.communicate()

    def ask(self, action, *measurement):
        print(json.dumps([action, *measurement]), file=self.process.stdin, flush=True)
        return self._answer()

    def _answer(self):
        if not (line := self.process.stdout.readline()):
            raise SystemExit(f"The process on {self.checkout} failed.")
        return json.loads(line)


def serve(checkout, shrink, is_release):
    # Only this end imports jaxlevy: a child's peak memory starts from its parent's.
    import measurements

    if not Path(measurements.jl.__file__).is_relative_to(Path(checkout, "jaxlevy")):
        raise SystemExit(f"Imported {measurements.jl.__file__}, which is not in {checkout}.")

    @functools.cache
    def call(name, *arguments):
        return getattr(measurements.Repeated(shrink, is_release), name)(*arguments)

    def result(*measurement):
        leaves = jax.tree.leaves(call(*measurement)())
        return np.concatenate([np.ravel(leaf) for leaf in leaves]).tolist()

    def milliseconds(*measurement):
        # The other process has just had the caches, so a short call is repeated for a while.
        times = []
        while sum(times) < 0.1:
            times.append(harness.seconds(call(*measurement)))
        return 1e3 * statistics.median(times)

    first_time = measurements.Once(shrink)

    def once(name, *arguments):
        return getattr(first_time, name)(*arguments)

    actions = {"result": result, "milliseconds": milliseconds, "once": once}
    print(json.dumps("ready"), flush=True)
    for line in sys.stdin:
        action, *measurement = json.loads(line)
        print(json.dumps(actions[action](*measurement)), flush=True)


if __name__ == "__main__":
    serve(*json.loads(sys.argv[1]))
