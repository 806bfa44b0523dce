"""A DreamDB writer that carries on after compactd, or anyone else, has moved its Ref."""

import random
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import dreamdb

T = TypeVar("T")


def is_conflict(error: RuntimeError) -> bool:
    # The SDK has no exception type for this.
    return "publish conflict" in str(error)


class RetryingWriter:
    """Reopens the dataset and repeats the commit after each conflict. Use one per thread."""

    def __init__(self, ref: str, backend: str, attempts: int = 10) -> None:
        self.ref = ref
        self.backend = backend
        self.attempts = attempts
        self.conflicts = 0
        self._dataset: Any = None

    def commit(self, change: Callable[[Any], T]) -> T:
        """Calls `change` with an open dataset. It must stage all its rows itself and commit exactly once."""
        attempt = 0
        while True:
            if self._dataset is None:
                self._dataset = dreamdb.Dataset.open(self.ref, backend=self.backend)
            try:
                return change(self._dataset)
            except RuntimeError as error:
                self._dataset = None
                # After any other error the commit may have landed, so repeating it is not safe.
                if not is_conflict(error):
                    raise
                self.conflicts += 1
                attempt += 1
                if attempt >= self.attempts:
                    raise
            # Jitter keeps competing writers from colliding in step.
            time.sleep(random.uniform(0, min(1.0, 0.01 * 2**attempt)))

    def append(self, rows: Sequence[Mapping[str, Any]]) -> None:
        self.commit(lambda dataset: dataset.append_many(rows))

    def delete(self, anchors: Sequence[int]) -> None:
        self.commit(lambda dataset: dataset.delete(anchors))
