"""Work must follow what changed, and large cells must not need memory. Nothing here is timed."""

import random

import dreamdb
import pytest

from support import datasets
from support.binary import run
from support.daemon import daemon, dataset_config
from support.oracle import assert_same_result
from support.proxy import Response
from support.store import DiskStore

BUDGET = ("--memory-budget", "4MiB")
DIM = 1024
FEW_PAGES = 4


def hot_cell(store, rows, **options):
    """One cell of 4 KiB a row, with anchors shuffled within and across four appends."""
    anchors = list(range(rows))
    random.Random(1).shuffle(anchors)
    first, *rest = datasets.vector(0, DIM)

    def row(anchor):
        # Enough to tell the rows apart, and too little to change the cell.
        return {"_anchor": anchor, "embedding": [first + anchor * 1e-5, *rest]}

    datasets.create(
        store, datasets.embedding_schema(DIM, lsh_bits=1, **options), [anchors[n::4] for n in range(4)], row
    )
    assert len(store.cells()) == 1


def upload(source, target):
    for key in source.list_keys():
        target.write(key, source.read(key))


def test_a_cell_of_ten_times_the_budget_gives_the_bytes_of_the_sdk(store):
    hot_cell(store, 10_240, rerank=True)
    assert sum(bucket.size for bucket in store.buckets()) > 40 * 2**20
    theirs = store.copy()
    theirs.open().compact()
    run("compact", store.url, *BUDGET)
    assert_same_result(store, theirs)


def test_scalar_packs_that_spill_give_the_bytes_of_the_sdk(store, s3_store):
    """Anchors a millisecond apart take ten bytes each, so the packs and the one merged set outgrow their share."""
    anchors = range(1_700_000_000 * 10**9, 1_700_000_150 * 10**9, 10**6)
    schema = dreamdb.Schema().add_scalar_bool("flag")
    datasets.create(store, schema, [anchors[n::2] for n in range(2)], lambda a: {"_anchor": a, "flag": a % 97 > 0})
    upload(store, s3_store)
    theirs = store.copy()
    theirs.open().compact()

    for ours in (store, s3_store):
        run("compact", ours.url, *BUDGET)
        assert_same_result(ours, theirs)
        run("verify", ours.url, env={"COMPACTD_MEMORY_BUDGET": BUDGET[1]})


@pytest.fixture
def large(store, s3_store):
    """An output of 12 MiB, which is more than two of S3's smallest parts."""
    hot_cell(store, 3072)
    upload(store, s3_store)
    return s3_store


@pytest.mark.also_on_seaweedfs
def test_a_large_output_goes_up_in_parts(large, store, proxy):
    run("compact", large.via(proxy.endpoint).url, *BUDGET)
    store.open().compact()

    assert sum("partNumber=" in request.target for request in proxy.requests) > 1
    assert_same_result(large, store)


@pytest.mark.also_on_seaweedfs
def test_a_failing_part_aborts_the_upload(large, proxy):
    tip = large.tip()
    proxy.hook = lambda request: Response(403) if "partNumber=2" in request.target else None
    run("compact", large.via(proxy.endpoint).url, *BUDGET, expect=1)

    begun = [r.path for r in proxy.requests if r.method == "POST" and "?uploads" in r.target]
    aborted = [r.path for r in proxy.requests if r.method == "DELETE" and "uploadId=" in r.target]
    assert begun
    assert sorted(aborted) == sorted(begun)
    assert large.tip() == tip


def test_an_idle_poll_is_one_request(s3_store, proxy, tmp_path):
    datasets.raw(s3_store)
    config = dataset_config(s3_store.via(proxy.endpoint)) | {"lease": "off"}
    with daemon(tmp_path, config) as running:
        running.wait_for_metric("compactd_fragments", 4)
        # The first polls may overlap the end of the cycle.
        settled = len(proxy.requests) + 3
        running.wait_until(lambda: len(proxy.requests) >= settled + 5, "it has polled five times")
        polls = {(request.method, request.path) for request in proxy.requests[settled:]}
        assert running.scrape().total("compactd_store_requests_total", operation="get") >= 5
    assert polls == {("GET", f"/{s3_store.bucket}/refs/main")}


def pages(store):
    return {key for key in store.list_keys() if "/index/" in key}


@pytest.fixture(scope="module")
def paged_original(tmp_path_factory):
    root = tmp_path_factory.mktemp("paged") / "store"
    root.mkdir()
    store = DiskStore(root)
    datasets.paged(store)
    return store


@pytest.fixture
def paged(paged_original, tmp_path):
    return paged_original.copy(tmp_path.name, linked=True)


def test_a_publish_writes_only_the_pages_that_it_touches(paged):
    before, tip = pages(paged), paged.tip()
    run("compact", paged.url, "--max-cells", 1)

    assert paged.tip() != tip
    assert 0 < len(pages(paged) - before) <= FEW_PAGES < len(before)


def test_a_survey_after_an_append_reads_only_new_pages(paged, tmp_path):
    before = pages(paged)
    row = {"embedding": [3.0, 1.0]}
    appended = datasets.prepare_append(paged, [[2**60]], lambda anchor: row | {"_anchor": anchor})
    new_pages, fragments = len(pages(paged) - before), len(paged.buckets())
    config = dataset_config(paged, threshold=100) | {"lease": "off"}

    with daemon(tmp_path, config, interval="500ms") as running:

        def gets():
            return running.scrape().total("compactd_store_requests_total", operation="get")

        running.wait_for_metric("compactd_fragments", fragments)
        cold = gets()
        paged.move_ref(appended)
        running.wait_for_metric("compactd_fragments", fragments + 1)
        warm = gets() - cold

    # The Ref, the manifest and the track, and a poll on either side.
    assert warm <= new_pages + 5 < cold
