"""What compactd does, to the tended copy alone."""

import os
import signal
import time
from contextlib import redirect_stdout
from io import StringIO
from random import Random

from support.binary import DELETE, KEEP_NOTHING
from support.daemon import Daemon, daemon, dataset_config

from ..collecting import RETENTION, TRASH_ALL, check_all_are_back, own_files, wait_until_collected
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


def release_snapshot(twins: Twins) -> None:
    """No collection can see the host's snapshots."""
    if twins.holds_snapshot:
        twins.on_both("release", lambda copy: copy.host.call("release"))
        twins.holds_snapshot = False


def stop_daemon(twins: Twins) -> None:
    if twins.daemon:
        twins.daemon.process.send_signal(signal.SIGTERM)
        twins.daemon.stop(signal.SIGCONT)
        twins.daemon = None


def collect_garbage(twins: Twins, _: Random) -> bool:
    release_snapshot(twins)
    # `--writers-paused` waits for the lease of a daemon.
    stop_daemon(twins)
    return bool(twins.compactd("gc", *KEEP_NOTHING, *DELETE).json()["objects"])


def collect_online(twins: Twins, random: Random) -> bool:
    """Beside the paused daemon, if there is one. A second run empties what the first has put into the trash."""
    release_snapshot(twins)
    for _ in range(random.randint(1, 2)):
        report = twins.compactd("gc", *TRASH_ALL).json()
        twins.effects["gc into the trash"] += report["trashed"]["objects"] > 0
        twins.effects["gc deletes online"] += report["freed_bytes"] > 0
    return True


def restore_trash(twins: Twins, random: Random) -> bool:
    """After the table was set back or made anew, a name in the trash can be that of another file."""
    twins.effects["object restored"] += twins.compactd("restore", *random.choice([[], ["--named"]])).json()["restored"][
        "objects"
    ]
    return True


def collect_and_restore(twins: Twins, _: Random) -> bool:
    """A snapshot stays held, since its files come back."""
    files = twins.tended.root / "sst"
    before = own_files(files)
    twins.compactd("gc", *TRASH_ALL)
    restored = twins.compactd("restore").json()["restored"]["objects"]
    check_all_are_back(files, before)
    return bool(restored)


def run_collector(twins: Twins, random: Random) -> bool:
    """A daemon with a retention, which merges and then collects what it has replaced."""
    release_snapshot(twins)
    stop_daemon(twins)
    twins.has_been_tended = True
    table, began = twins.tended.table, time.time()
    config = dataset_config(table.store) | RETENTION
    with redirect_stdout(StringIO()), daemon(twins.folder, config, env=twins.env, interval="20ms") as running:
        try:
            running.wait_until(lambda: len(table.ssts()) < 2, "it merges")
            running.wait_for_at_least("compactd_last_success_timestamp_seconds", 1)
            changed_at = max(
                [began, *(head.stat().st_mtime for head in twins.tended.root.glob("manifest/*/head.json"))]
            )
            status = wait_until_collected(running, changed_at, empties_trash=random.random() < 0.3)
            assert running.stop() == 0
            assert not [record for record in running.logs() if record["level"] == "ERROR"]
        except (AssertionError, OSError) as error:
            raise Difference("the daemon does not collect", f"{error}\n{running.log_file.read_text()}") from error
    twins.effects["collector fills the trash"] += status["trash_bytes"] > 0
    twins.effects["collector deletes"] += status["collected_bytes"] > 0
    return True
