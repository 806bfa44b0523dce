"""Letting time pass for a store on a disk."""

import os
from pathlib import Path

DAY_NANOS = 86_400 * 10**9


def let_days_pass(root: Path, days: int = 3) -> None:
    """Makes every file and directory below `root` that much older, so that their order in time stays."""
    for path in root.rglob("*"):
        modified = path.stat().st_mtime_ns - days * DAY_NANOS
        os.utime(path, ns=(modified, modified))
