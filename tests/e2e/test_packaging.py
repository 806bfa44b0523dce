"""The binary as installed outside the checkout."""

import gzip
import os
import subprocess

from support import reads
from support.binary import BINARY, REPOSITORY
from support.wait import TIMEOUT_SECONDS

BUILD_SECONDS = 20 * 60


def output(*command, timeout=TIMEOUT_SECONDS, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def assert_works(binary, store, directory):
    rows = reads.rows(store.open())

    output(binary, "demo", "demo", cwd=directory)
    output(binary, "compact", store.url, cwd=directory)

    assert store.worst_cell() == 1
    assert reads.rows(store.open()) == rows


def test_the_debian_package(fragmented, tmp_path):
    package = output(REPOSITORY / "daemon/deploy/deb/build", "--binary", BINARY, "--output", tmp_path).strip()
    root = tmp_path / "root"
    output("dpkg-deb", "-x", package, root)

    assert "libc6 (>=" in output("dpkg-deb", "--field", package, "Depends")
    assert output("dpkg-deb", "--info", package, "conffiles") == "/etc/compactd/compactd.toml\n"
    assert b".TH" in gzip.decompress((root / "usr/share/man/man1/compactd.1.gz").read_bytes())
    for path in (
        "lib/systemd/system/compactd.service",
        "lib/systemd/system/compactd-compact@.service",
        "lib/systemd/system/compactd-compact@.timer",
        "usr/lib/sysusers.d/compactd.conf",
        "usr/share/bash-completion/completions/compactd",
        "usr/share/fish/vendor_completions.d/compactd.fish",
        "usr/share/zsh/vendor-completions/_compactd",
        "usr/share/doc/compactd/copyright",
    ):
        assert (root / path).stat().st_size > 0
    assert list((root / "usr/share/compactd/dashboards").glob("*.json"))
    output(root / "usr/bin/compactd", "check-config", root / "etc/compactd/compactd.toml")
    assert_works(root / "usr/bin/compactd", fragmented, tmp_path)


def test_cargo_install_from_a_git_url(fragmented, tmp_path):
    """This installs the last commit, not the working tree."""
    # Only the intermediate files are shared: with the same target directory, cargo would replace the binary that
    # the other tests are running, and then move it away.
    env = {**os.environ, "CARGO_BUILD_BUILD_DIR": str(REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target"))}
    install = ["cargo", "install", "--locked", "--debug", "--git", REPOSITORY.as_uri(), "compactd"]
    output(*install, "--root", tmp_path, "--target-dir", tmp_path / "target", env=env, timeout=BUILD_SECONDS)

    assert_works(tmp_path / "bin/compactd", fragmented, tmp_path)
