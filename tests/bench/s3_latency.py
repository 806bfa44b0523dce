"""The many-small shape on an S3 server that delays every request."""

import statistics
from collections.abc import Callable, Iterator

import harness
from harness import Cost, Options, table
from shapes import MANY_SMALL
from slow_s3 import SlowS3

DELAY_MS = 20
SDK_LIMIT_SECONDS = 60
METHODS = ("GET", "HEAD", "PUT", "LIST", "DELETE")


def rows(options: Options) -> Iterator[list[object]]:
    source = MANY_SMALL.scaled(options.scale).cached(options.data)
    objects = {key: source.read(key) for key in source.list_keys()}
    with harness.fresh_copy(source, options) as copy:
        # From a local run, so that there is a Track to compare with even if the SDK runs out of time.
        harness.sdk(copy.url)
        expected = copy.track_hashes()

    def row(name: str, compact: Callable[[str], Cost], runs: int) -> list[object]:
        seconds = []
        try:
            for _ in range(runs):
                server = SlowS3(dict(objects), DELAY_MS / 1000)
                with server.serving() as store:
                    seconds.append(compact(store.url).seconds)
                assert store.track_hashes() == expected, f"{name}: the Tracks differ"
            time, tracks = f"{statistics.median(seconds):.2f} s", "equal"
        except TimeoutError:
            time, tracks = f"stopped at the limit of {SDK_LIMIT_SECONDS} s", "unfinished"
        return [name, time, *(f"{server.requests[method]:,}" for method in METHODS), server.most_in_flight, tracks]

    yield row("compactd", harness.compactd, options.runs)
    yield row("SDK (one run)", lambda url: harness.sdk(url, SDK_LIMIT_SECONDS), 1)


def run(options: Options) -> None:
    table([f"many-small, {DELAY_MS} ms a request", "Time", *METHODS, "Most in flight", "Tracks"], rows(options))
