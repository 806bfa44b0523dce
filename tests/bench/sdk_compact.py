"""Times the SDK's `compact()` alone. Arguments: the URL, the Ref, and a limit in seconds or 0."""

import json
import signal
import sys
import time

import dreamdb

if __name__ == "__main__":
    url, ref, limit = sys.argv[1:]
    dataset = dreamdb.Dataset.open(ref, backend=url)
    # Left unhandled, since a Python handler could not interrupt the native call.
    signal.alarm(int(limit))
    started, cpu_started = time.perf_counter(), time.process_time()
    dataset.compact()
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    signal.alarm(0)
    print(json.dumps({"seconds": seconds, "cpu_seconds": cpu_seconds}))
