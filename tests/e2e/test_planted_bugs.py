"""Bugs planted in the DreamDB writers are stopped before the publish, and the SDK still reads the old version."""

import base64
import io
import json

import cbor2
import pytest
from blake3 import blake3

from support import datasets, edits, reads
from support.binary import EXIT_REFUSED, report, run
from support.daemon import daemon, dataset_config
from support.proxy import Request
from test_consolidate import graph

OWN_FAULT = "bug in compactd"
BTREES = {"note", "count", "seen", "score"}
SCALARS = set(datasets.SCALAR_FIELDS)
# Each bug, with the fields that it reaches and what the check says.
BUGS = {
    "bucket-drops-row": ({"embedding"}, "do not add up"),
    "bucket-swaps-rows": ({"embedding"}, "out of order"),
    "bucket-does-not-decode": ({"embedding"}, "the header counts"),
    "pack-drops-rows": (SCALARS, "do not add up"),
    "pack-does-not-decode": (SCALARS, "unknown version"),
    "btree-swaps-entries": (BTREES, "out of order"),
    "index-drops-entry": ({"embedding", *SCALARS}, "does not hold the old entries"),
}


def planted(bug):
    return {"TEST_PLANTED_BUG": bug}


def changed_fields(store, before):
    return {field for field, track in store.track_hashes().items() if track != before[field]}


def compact_at_once(store, bug, tmp_path):
    return report("compact", store.url, env=planted(bug), expect=EXIT_REFUSED)["refused"]


def compact_in_shards(store, bug, tmp_path):
    job = ("compact", store.url, "--of", 2, "--job-id", "job")
    for shard in range(2):
        run(*job, "--shard", shard, env=planted(bug), expect=None)
    return report(*job, "--orchestrate", env=planted(bug), expect=EXIT_REFUSED)["refused"]


def compact_by_daemon(store, bug, tmp_path):
    with daemon(tmp_path, dataset_config(store), env=planted(bug)) as running:
        running.wait_for_at_least("compactd_failures_total", 1, kind="defect")
        groups = sum(4 if field == "embedding" else 1 for field in BUGS[bug][0])
        running.wait_for_metric("compactd_quarantined_groups", groups)
        running.wait_for_metric("compactd_publishes_total", int(groups < 10))
        return json.loads(running.get("/status.json"))["datasets"][0]["quarantined"]


@pytest.mark.parametrize("compact", [compact_at_once, compact_in_shards, compact_by_daemon])
@pytest.mark.parametrize("bug", BUGS)
def test_a_faulty_merge_is_left_out_and_the_others_are_published(store, tmp_path, bug, compact):
    datasets.mixed(store)
    tracks, rows = store.track_hashes(), reads.rows(store.open())
    faulty, cause = BUGS[bug]

    refused = compact(store, bug, tmp_path)

    assert {refusal["field"] for refusal in refused} == faulty
    assert all(OWN_FAULT in refusal["cause"] and cause in refusal["cause"] for refusal in refused), refused
    assert changed_fields(store, tracks) == {"embedding", *SCALARS} - faulty
    assert reads.rows(store.open()) == rows


def test_a_faulty_manifest_is_not_published(fragmented):
    tip = fragmented.tip()

    error = run("compact", fragmented.url, env=planted("manifest-drops-edge"), expect=EXIT_REFUSED).error

    assert OWN_FAULT in error
    assert "no ancestor of an active one" in error
    assert fragmented.tip() == tip


def test_a_faulty_copy_is_not_published(fragmented):
    flags = ("--publish-to", "copy")
    error = run("compact", fragmented.url, *flags, env=planted("index-drops-entry"), expect=EXIT_REFUSED).error

    assert OWN_FAULT in error
    assert reads.rows(fragmented.at("copy").open()) == reads.rows(fragmented.open())


def with_hot_rows(store):
    def row(anchor):
        return datasets.embedding_row(anchor) | datasets.scalar_row(anchor)

    datasets.create(store, datasets.with_scalars(datasets.embedding_schema()), datasets.batches(1), row)
    datasets.append_hot(store, row=row)


def with_deleted_rows(store):
    datasets.raw(store, datasets.batches(1))
    store.open().delete(datasets.batches(1)[0][20:])


@pytest.mark.parametrize(
    ("build", "command", "bug"),
    [
        (with_hot_rows, "flush", "bucket-drops-row"),
        (with_hot_rows, "flush", "pack-drops-rows"),
        (with_hot_rows, "flush", "btree-swaps-entries"),
        (with_deleted_rows, "purge", "bucket-drops-row"),
        (with_deleted_rows, "purge", "bucket-does-not-decode"),
        (datasets.raw, "retrain", "bucket-drops-row"),
        (datasets.raw, "retrain", "index-drops-entry"),
        (lambda store: graph(store, range(20), range(20, 30)), "consolidate", "graph-page-does-not-decode"),
    ],
)
def test_faulty_upkeep_is_not_published(store, build, command, bug):
    build(store)
    tip = store.tip()

    assert OWN_FAULT in run(command, store.url, env=planted(bug), expect=EXIT_REFUSED).error
    assert store.tip() == tip


@pytest.mark.parametrize("kind", ["/track/", "/manifests/"])
def test_metadata_is_checked_as_the_store_has_it(s3_store, proxy, kind):
    datasets.raw(s3_store, datasets.batches(2))
    tip = s3_store.tip()

    def garble(request: Request):
        if request.method == "PUT" and kind in request.path:
            reply = proxy.forward(request)
            edits.flip_byte(s3_store, request.path.split("/", 2)[-1])
            return reply

    proxy.hook = garble

    assert "does not match its name" in run("compact", s3_store.via(proxy.endpoint).url, expect=EXIT_REFUSED).error
    assert s3_store.tip() == tip


def test_the_report_accounts_for_every_row(store):
    first, second = datasets.batches(2)
    datasets.raw(store, [first, second + first[:5], second + first[:5]])
    assert report("compact", store.url)["rows"] == {"read": 130, "written": 80, "dropped": {"duplicate": 50}}

    store.open().delete(range(first[0], first[0] + 30))
    assert report("purge", store.url)["rows"] == {"read": 80, "written": 50, "dropped": {"deleted": 30}}


def varint(stream):
    (byte,) = stream.read(1)
    return byte if byte < 128 else byte - 128 + 128 * varint(stream)


def listed_detail(store, detail):
    """The detail of an edit, with the entries of a merge of all packs listed as the first release listed them."""
    stream = io.BytesIO(detail)
    if stream.read(1) != b"\xff":
        return cbor2.loads(detail)
    listed = cbor2.loads(stream.read(varint(stream)))
    repack, added = listed.pop("repack"), []
    stream.read(repack["remove"])
    while stream.tell() < len(detail):
        value = stream.read(varint(stream))
        start, length, pack, *place = (varint(stream) for _ in range(5))
        added.append([value, start, start + length, repack["add_to"][pack // 2], *place])
    removed = store.track(listed["field"])["object_index"]
    if isinstance(removed, dict):
        removed = store.load(f"{store.directory(listed['field'])}/index", removed["root"])
        removed = leaf_entries(store, listed["field"], removed)
    return listed | {"change": {"add": added, "remove": removed}}


def leaf_entries(store, field, page):
    if page["type"] == "leaf":
        return page["entries"]
    children = (store.load(f"{store.directory(field)}/index", child[2]) for child in page["entries"])
    return [entry for child in children for entry in leaf_entries(store, field, child)]


def as_the_first_release_wrote_it(store, key):
    """Rewrites a job result without its account of rows, and with edits that name only their modality."""
    result = json.loads(store.read(key))
    for edit in result["edits"]:
        del edit["rows"]
        detail = listed_detail(store, base64.b64decode(edit["detail"]))
        del detail["field"], detail["timeline"]
        edit["detail"] = base64.b64encode(edits.encode(detail)).decode()
    content = json.dumps(result).encode()
    (store.root / key).unlink()
    store.write(f"{key.split('.')[0]}.{blake3(content).hexdigest()}.json", content)


@pytest.mark.parametrize("field", ["embedding", "label"])
@pytest.mark.parametrize("is_of_first_release", [False, True])
def test_the_orchestrator_checks_the_outputs_again(store, is_of_first_release, field):
    datasets.mixed(store)
    rows = reads.rows(store.open())
    job = ("compact", store.url, "--of", 1, "--job-id", "job")
    key = report(*job, "--shard", 0)["result"]
    spoilt = next(edit for edit in json.loads(store.read(key))["edits"] if edit["field"] == field)
    edits.flip_byte(store, spoilt["outputs"][0]["key"])
    if is_of_first_release:
        as_the_first_release_wrote_it(store, key)

    outcome = report(*job, "--orchestrate", expect=EXIT_REFUSED)

    assert [(refusal["field"], refusal["group"]) for refusal in outcome["refused"]] == [(field, spoilt["group"])]
    assert outcome["merges"] == 9
    assert reads.rows(store.open()) == rows
