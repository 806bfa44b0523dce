"""The page at `/`, as headless Chromium renders it."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from support import datasets, edits
from support.ages import let_days_pass
from support.binary import run
from support.daemon import daemon, dataset_config
from support.wait import TIMEOUT_SECONDS

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--virtual-time-budget=1500",
    # Chromium's sandbox refuses to start as root.
    *(["--no-sandbox"] if os.geteuid() == 0 else []),
)


def rendered(address):
    assert CHROMIUM, "chromium is not on PATH; tests/run installs it"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [CHROMIUM, *FLAGS, f"--user-data-dir={profile}", "--dump-dom", f"http://{address}/"]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=TIMEOUT_SECONDS).stdout


def test_it_shows_cells_publishes_and_the_cause_of_a_quarantine(fragmented, tmp_path):
    bucket = fragmented.buckets()[5]
    edits.flip_byte(fragmented, fragmented.bucket_key(bucket))

    with daemon(tmp_path, dataset_config(fragmented) | {"name": "products"}) as running:
        running.wait_for_metric("compactd_fragments", 5)
        running.wait_for_metric("compactd_quarantined_groups", 1)
        page = rendered(running.address)
        (status,) = json.loads(running.get("/status.json"))["datasets"]

    assert "<h2>products</h2>" in page
    assert "4 cells · 5 fragments" in page
    assert page.count("data-tip=") == 4
    assert f'class="heat1" data-tip="{bucket.cell}: 2 fragments"' in page
    assert status["recent_publishes"][0]["version"][:16] in page
    assert status["quarantined"][0]["cause"] in html.unescape(page)
    assert "unreachable" not in page


def test_it_shows_the_space_of_a_store(fragmented, tmp_path):
    run("compact", fragmented.url, "--lineage-cut-share", 0)
    fragmented.put("manifests", bytes(2048))
    let_days_pass(fragmented.root)

    with daemon(tmp_path, dataset_config(fragmented)) as running:
        running.wait_for_at_least("compactd_store_bytes", 1)
        page = rendered(running.address)
        (status,) = json.loads(running.get("/status.json"))["stores"]

    assert f"<h3>Store {status['store']}</h3>" in page
    assert "retention off" in page
    for label, key in {"In the store": "store_bytes", "Live": "live_bytes", "Reclaimable": "reclaimable_bytes"}.items():
        (shown,) = re.findall(rf"<dt>{label}</dt><dd>([\d.]+) KiB</dd>", page)
        assert float(shown) == pytest.approx(status[key] / 1024, rel=0.01)


def test_it_shows_no_sizes_of_a_store_that_is_not_scanned(fragmented, tmp_path):
    with daemon(tmp_path, dataset_config(fragmented), space_scan_interval="off") as running:
        running.wait_for_at_least("compactd_store_free_bytes", 1)
        page = rendered(running.address)

    for label in ("In the store", "Live", "Reclaimable", "Last scan"):
        assert f"<dt>{label}</dt><dd>\u2013</dd>" in page
    assert "Free on its disk" in page


def test_names_with_markup_stay_text(store, tmp_path):
    field, name = "<u>field</u>", "<s>products</s>"
    schema = datasets.embedding_schema().add_embedding(field, datasets.DIM, lsh_bits=2)
    datasets.create(
        store, schema, datasets.batches(), lambda a: datasets.embedding_row(a) | {field: datasets.vector(a)}
    )

    with daemon(tmp_path, dataset_config(store) | {"name": name}) as running:
        running.wait_for_metric("compactd_fragments", 8)
        page = rendered(running.address)

    for text in (field, name):
        assert html.escape(text) in page
        assert text not in page


def test_it_stays_small_at_100_000_cells(store, tmp_path):
    cells = 100_000
    datasets.raw(store, datasets.batches(1, rows=1), lsh_bits=17)
    with edits.edit_track(store) as track:
        (entry,) = track["object_index"]
        track["object_index"] = [[f"{cell:017b}", *entry[1:]] for cell in range(cells)]

    with daemon(tmp_path, dataset_config(store), interval="1h") as running:
        running.wait_for_metric("compactd_fragments", cells)
        assert len(running.get("/status.json")) < 100_000
        page = rendered(running.address)

    assert "100,000 cells" in page
    assert 1000 < page.count("data-tip=") <= 1024
    assert page.count("</") < 1300


def test_it_says_when_the_daemon_is_unreachable(fragmented, tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    with daemon(tmp_path, dataset_config(fragmented)) as running:
        for name, path in {"index.html": "/", "page.css": "/page.css", "page.js": "/page.js"}.items():
            (site / name).write_text(running.get(path))

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            assert "The daemon is unreachable" in rendered(f"127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()
