"""Runs a command, then prints what it cost as a last line of JSON.

A child's peak RSS starts from its parent's, so the parent has to be as small as this one (about 10 MiB).
"""

import json
import os
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
    cost = {
        "seconds": time.perf_counter() - started,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
        "peak_mib": usage.ru_maxrss / 1024,
    }
    print("\n" + json.dumps({"code": os.waitstatus_to_exitcode(status), "cost": cost}))
