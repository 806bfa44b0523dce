"""An SDK writer that keeps committing while a test runs."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from writer_retry import RetryingWriter

from . import datasets, reads
from .store import Store
from .wait import wait_until


class LiveWriter:
    """Appends, and deletes one of its own rows in every third commit. It records what the SDK acknowledged."""

    loop: Future[None]

    def __init__(self, store: Store, period: float, attempts: int) -> None:
        self.client = RetryingWriter(store.ref, store.url, attempts)
        self.period = period
        self.appended: list[int] = []
        self.deleted: list[int] = []
        self.commits = 0
        self.stopping = threading.Event()

    def run(self) -> None:
        while not self.stopping.is_set():
            began = time.monotonic()
            if self.commits % 3 == 1:
                self.client.delete([self.appended[-1]])
                self.deleted.append(self.appended[-1])
            else:
                (anchors,) = datasets.batches(1, rows=5, first=2 * datasets.FIRST_ANCHOR + len(self.appended))
                self.client.append([datasets.embedding_row(anchor) for anchor in anchors])
                self.appended += anchors
            self.commits += 1
            self.stopping.wait(self.period - (time.monotonic() - began))

    def wait_for_commits(self, more: int) -> None:
        goal = self.commits + more
        wait_until(lambda: self.commits >= goal or self.loop.done(), f"the writer has made {goal} commits")
        if self.loop.done():
            self.loop.result()

    def assert_nothing_lost(self, store: Store, earlier: list[int]) -> None:
        """`store` has each of the `earlier` anchors and the appended ones once, and none of the deleted."""
        dataset, deleted = store.open(), set(self.deleted)
        assert set(dataset.tombstone_set()) == deleted
        assert reads.stored_anchors(dataset) == sorted({*earlier, *self.appended} - deleted)


@contextmanager
def live_writer(store: Store, period: float = 0.0, attempts: int = 10) -> Iterator[LiveWriter]:
    """Commits every `period` seconds for the length of the block. With one attempt, a conflict fails the test."""
    writer = LiveWriter(store, period, attempts)
    with ThreadPoolExecutor(1) as pool:
        writer.loop = pool.submit(writer.run)
        try:
            writer.wait_for_commits(1)
            yield writer
        finally:
            writer.stopping.set()
        writer.loop.result()
