"""Times DuckDB's latest-wins merge alone. Arguments: the file to write, then the SSTs."""

import json
import os
import resource
import sys
import time

import duckdb

# Faster than `row_number()`, `DISTINCT ON` and `arg_max`, on narrow rows and on wide ones.
LATEST = """
    SELECT * FROM read_parquet($ssts)
    SEMI JOIN (SELECT k0, max(_commit_ts) AS _commit_ts FROM read_parquet($ssts) GROUP BY k0) USING (k0, _commit_ts)
    ORDER BY k0
"""
OFFLINE = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}

if __name__ == "__main__":
    output, *ssts = sys.argv[1:]
    connection = duckdb.connect(config={**OFFLINE, "threads": len(os.sched_getaffinity(0))})
    started = time.perf_counter()
    # The same compression as Tonbo's and compactd's.
    copy = f"COPY ({LATEST}) TO $output (FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL 1)"
    [(rows,)] = connection.execute(copy, {"ssts": ssts, "output": output}).fetchall()
    seconds = time.perf_counter() - started
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps({"rows": rows, "seconds": seconds, "peak_mib": peak_mib}))
