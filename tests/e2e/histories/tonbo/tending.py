"""What compactd does, to the tended copy alone."""

import os
import signal
from contextlib import redirect_stdout
from io import StringIO
from random import Random

from support.binary import DELETE, KEEP_NOTHING
from support.daemon import Daemon, daemon, dataset_config

from ..engine import Difference
from .twins import Twins

# Settings under which each strategy finds work in a few small SSTs.
STRATEGIES = {
    "full": [],
    "tiered": ["--policy=segments_per_merge=2", "--policy=leftover_threshold=2"],
    "leveled": ["--policy=level0_trigger=2"],
    "time-window": ["--policy=window=10s"],
}
TIME_COLUMN = {"COMPACTD_DATASET_TIME_COLUMN": "time"}


def compact(twins: Twins, random: Random) -> bool:
    strategy = random.choice(list(STRATEGIES))
    limit = random.choice([[], ["--policy=max_merge_inputs=2"], ["--memory-budget=4MiB"]])
    env = TIME_COLUMN if strategy == "time-window" else {}
    report = twins.compactd("compact", "--strategy", strategy, *STRATEGIES[strategy], *limit, env=env).json()
    if not report["manifest"]:
        return False
    twins.effects[f"compact {strategy}"] += 1
    twins.effects["partial merge"] += len(twins.tended.table.ssts()) > 1
    return True


def run_workers(twins: Twins, random: Random) -> bool:
    """Leaves a job's results in the store, where any other step can come before its orchestrator."""
    if twins.pending_job:
        return False
    shards = random.randint(1, 2)
    twins.pending_job = ["--job-id", f"job-{random.getrandbits(32)}", "--of", shards]
    limit = random.choice([[], ["--policy=max_merge_inputs=2"]])
    reports = [twins.compactd("compact", *twins.pending_job, "--shard", shard, *limit) for shard in range(shards)]
    return any(report.json()["cells_compacted"] for report in reports)


def orchestrate(twins: Twins, _: Random) -> bool:
    if not twins.pending_job:
        return False
    report = twins.compactd("compact", *twins.pending_job, "--orchestrate").json()
    twins.pending_job = None
    return bool(report["manifest"])


def start_daemon(twins: Twins) -> Daemon:
    config = dataset_config(twins.tended.table.store)
    context = daemon(twins.folder, config, env=twins.env, interval="20ms")
    running = context.__enter__()

    def stop() -> None:
        # It prints its whole log, which `run_daemon` reports only after a failure.
        with redirect_stdout(StringIO()):
            context.__exit__(None, None, None)

    twins.processes.callback(stop)
    return running


def run_daemon(twins: Twins, _: Random) -> bool:
    """One daemon lives through the history, restores included. It is paused between its steps, so nothing races."""
    table = twins.tended.table
    if len(table.ssts()) < 2:
        return False
    twins.has_been_tended = True
    running = twins.daemon = twins.daemon or start_daemon(twins)
    publishes = len(running.logs("published"))
    running.process.send_signal(signal.SIGCONT)
    try:
        running.wait_until(lambda: len(running.logs("published")) > publishes and len(table.ssts()) < 2, "it merges")
    except AssertionError as error:
        raise Difference("the daemon does not compact", f"{error}\n{running.log_file.read_text()}") from error
    running.process.send_signal(signal.SIGSTOP)
    os.waitpid(running.process.pid, os.WUNTRACED)
    return True


def verify(twins: Twins, _: Random) -> bool:
    twins.compactd("verify")
    return True


def collect_garbage(twins: Twins, _: Random) -> bool:
    # `gc` cannot see the host's snapshots, and waits for the lease of a daemon.
    if twins.holds_snapshot:
        twins.on_both("release", lambda copy: copy.host.call("release"))
        twins.holds_snapshot = False
    if twins.daemon:
        twins.daemon.process.send_signal(signal.SIGTERM)
        twins.daemon.stop(signal.SIGCONT)
        twins.daemon = None
    return bool(twins.compactd("gc", *KEEP_NOTHING, *DELETE).json()["objects"])
