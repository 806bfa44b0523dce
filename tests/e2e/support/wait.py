"""Waiting for a condition rather than for a fixed time."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Only a hang should reach this, however slow the machine is.
TIMEOUT_SECONDS = 60.0


def wait_until(probe: Callable[[], T | None], what: str, timeout: float = TIMEOUT_SECONDS) -> T:
    """Returns the first truthy result of `probe`."""
    deadline = time.monotonic() + timeout
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise AssertionError(f"timed out waiting until {what}")
        time.sleep(0.02)
    return result
