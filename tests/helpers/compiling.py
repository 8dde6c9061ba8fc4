import contextlib
from unittest import mock

import jax

from jaxlevy._backend.kernel import build


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles, and for each kernel."""
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * ("backend_compile" in event))

    def note(*arguments, optimised=build.optimised):
        seen.append("kernel")
        return optimised(*arguments)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(build, "optimised", note):
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
