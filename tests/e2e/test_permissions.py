"""A store that compactd shares with a writer who runs as another user."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dreamdb
import pytest

from support import datasets, reads
from support.binary import BINARY
from support.store import DiskStore
from support.wait import TIMEOUT_SECONDS

# The kernel needs no accounts behind these.
OWNER, COMPACTOR, WRITER, GROUP = 61001, 61002, 61003, 61000

# It imports before it changes user, because the checkout may be closed to that user.
APPEND = f"""
import os, sys
from pathlib import Path
sys.path.insert(0, {str(Path(__file__).parent)!r})
from support import datasets
from support.store import DiskStore
rows = [datasets.embedding_row(anchor) for anchor in range(40)]
store = DiskStore(Path(sys.argv[1]))
store.open()
os.setgroups([{GROUP}])
os.setgid({WRITER})
os.setuid({WRITER})
os.umask(0o007)
store.open().append_many(rows)
"""


def as_root(*command):
    prefix = [] if os.geteuid() == 0 else ["sudo", "-n"]
    assert not prefix or shutil.which("sudo"), "changing user needs root, or sudo without a password"
    result = subprocess.run([*prefix, *map(str, command)], capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    assert result.returncode == 0, f"failed as root (which needs root or `sudo -n`): {command}\n{result.stderr}"
    return result.stdout


@pytest.fixture
def public_directory():
    """pytest's own directories are closed to other users."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name)
        as_root("chown", "-R", os.geteuid(), name)


@pytest.mark.parametrize("mode", ["2770", "0770"])
@pytest.mark.parametrize("user", [COMPACTOR, 0], ids=["member", "root"])
def test_another_user_appends_to_the_compacted_cells(fragmented, public_directory, user, mode):
    binary = shutil.copy(BINARY, public_directory)
    store = DiskStore(shutil.copytree(fragmented.root, public_directory / "store"))
    # So that the lock directory and the lock file are compactd's.
    shutil.rmtree(store.root / ".dreamdb-cas-locks")
    as_root("chown", "-R", f"{OWNER}:{GROUP}", store.root)
    as_root("chmod", "-R", mode, store.root)

    identity = [f"--reuid={user}", f"--regid={user}", f"--groups={GROUP}" if user else "--clear-groups"]
    as_root("setpriv", *identity, "sh", "-c", 'umask 077 && exec "$@"', "sh", binary, "compact", store.root)

    assert as_root("find", store.root, "!", "-gid", GROUP, "-o", "!", "-perm", "-660", "-o", "-perm", "/007") == ""
    assert as_root("find", store.root, "-uid", 0) == ""
    as_root(sys.executable, "-B", "-c", APPEND, store.root)

    as_root("chown", "-R", os.geteuid(), store.root)
    assert list(store.cells().values()) == [2, 2, 2, 2]
    assert len(reads.stored_anchors(store.open())) == 200


def test_check_store_fails_a_user_to_whom_only_the_root_is_open(fragmented, public_directory):
    binary = shutil.copy(BINARY, public_directory)
    root = shutil.copytree(fragmented.root, public_directory / "store")
    as_root("chown", "-R", f"{OWNER}:{GROUP}", root)
    as_root("chmod", "-R", "0755", root)
    as_root("chmod", "0777", root)

    identity = [f"--reuid={COMPACTOR}", f"--regid={COMPACTOR}", "--clear-groups"]
    output = as_root("setpriv", *identity, "sh", "-c", '! "$@"', "sh", binary, "check-store", root, "--json")

    assert [check["check"] for check in json.loads(output)["checks"] if check["verdict"] == "failed"] == ["ownership"]


def test_a_user_who_can_only_read_verifies_packs_that_spill(store, public_directory):
    anchors = range(1_700_000_000 * 10**9, 1_700_000_150 * 10**9, 10**6)
    datasets.create(store, dreamdb.Schema().add_scalar_bool("flag"), [anchors], lambda a: {"_anchor": a, "flag": True})
    assert max(path.stat().st_size for path in store.root.rglob("*")) > 2**20, "a pack is over a quarter of the budget"
    binary = shutil.copy(BINARY, public_directory)
    root = shutil.copytree(store.root, public_directory / "store")
    as_root("chmod", "-R", "0755", root)

    identity = [f"--reuid={COMPACTOR}", f"--regid={COMPACTOR}", "--clear-groups"]
    verify = ["env", "COMPACTD_MEMORY_BUDGET=4MiB", "TMPDIR=/tmp", binary, "verify", root, "--json"]

    assert json.loads(as_root("setpriv", *identity, *verify))["ok"]
