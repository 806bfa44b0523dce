"""What the histories of all formats share about collecting through the trash."""

import json
from pathlib import Path
from typing import Any

from support.binary import KEEP_NOTHING
from support.daemon import Daemon

from .engine import Difference

# No reader or writer of a history is at work while the daemon runs, so any retention is long enough.
RETENTION_SECONDS = 0.05
RETENTION = {"retention": f"{RETENTION_SECONDS * 1000:.0f}ms"}
# Flags of `gc`: all garbage goes into the trash, and what was there is deleted.
TRASH_ALL = (*KEEP_NOTHING, "--delete")


def own_files(root: Path) -> set[Path]:
    """The dataset's files, without compactd's."""
    return {path for path in root.rglob("*") if path.is_file() and path.relative_to(root).parts[0] != "compactd"}


def check_all_are_back(root: Path, before: set[Path]) -> None:
    if missing := before - own_files(root):
        raise Difference("restore leaves objects out", sorted(str(path.relative_to(root)) for path in missing)[:4])


def wait_until_collected(running: Daemon, changed_at: float, *, empties_trash: bool) -> dict[str, Any]:
    """Waits for a pass that ends a retention after `changed_at`, and returns the store's status."""

    def status_when_done() -> dict[str, Any] | None:
        for status in json.loads(running.get("/status.json"))["stores"]:
            if error := status["look_error"] or status["pass_error"]:
                raise Difference("the collector fails", error)
            has_passed = (status["last_scan"] or 0) > changed_at + 2 * RETENTION_SECONDS
            if has_passed and not (empties_trash and status["trash_bytes"]):
                return dict(status)
        return None

    return running.wait_until(status_when_done, "it has collected")
