"""What concerns a whole store is done once, however many of its Refs a pattern selects."""

import resource
from collections import Counter
from dataclasses import replace

from support import datasets, reads
from support.daemon import daemon, dataset_config


def pattern(store):
    return dataset_config(store) | {"ref": "ref-*", "health_interval": "off"}


def tenants(store, count):
    refs = [replace(store, ref=f"ref-{n}") for n in range(count)]
    for ref in refs:
        datasets.one_cell(ref, appends=2, rows=2)
    return refs


def test_more_refs_than_open_files_are_compacted_with_few_requests_each(store, tmp_path):
    refs, limit = tenants(store, 150), 128

    with daemon(tmp_path, pattern(store), interval="1h", max_shard_concurrency=2) as running:
        resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE, (limit, limit))
        running.wait_for_metric("compactd_publishes_total", len(refs))

        scrape = running.scrape()
        assert scrape.total("compactd_failures_total") == 0
        # Reading every other Ref would take 300.
        assert scrape.total("compactd_store_requests_total") / len(refs) < 60
    assert all(ref.worst_cell() == 1 and len(reads.stored_anchors(ref.open())) == 4 for ref in refs)


def test_the_soft_limit_of_open_files_is_raised(fragmented, tmp_path):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard // 2, hard))
    try:
        with daemon(tmp_path, dataset_config(fragmented)) as running:
            running.wait_for_metric("compactd_publishes_total", 1)
            assert resource.prlimit(running.process.pid, resource.RLIMIT_NOFILE) == (hard, hard)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_idle_branches_are_read_once_a_poll_and_the_store_is_probed_once(s3_store, proxy, tmp_path):
    datasets.one_cell(s3_store, appends=2, rows=2)
    names = [f"ref-{n}" for n in range(12)]
    for name in names:
        s3_store.open().branch(name)

    def reads_of_refs():
        return Counter(request.path.rpartition("/refs/")[2] for request in proxy.requests if "/refs/" in request.path)

    config = pattern(s3_store.via(proxy.endpoint))
    with daemon(tmp_path, config, interval="500ms", space_scan_interval="off") as running:
        running.wait_until(lambda: len(running.logs("took the lease")) == len(names), "all leases are taken")
        assert len({request.path for request in proxy.requests if "/compactd/probe/" in request.path}) == 1
        proxy.requests.clear()
        running.wait_until(lambda: all(reads_of_refs()[name] >= 4 for name in names), "all are polled four times")

    polls = max(reads_of_refs().values())
    assert "main" not in reads_of_refs()
    assert len([request for request in proxy.requests if "/leases/" not in request.path]) < 1.5 * polls * len(names)


def test_what_a_branch_held_is_merged_once_it_is_deleted(store, tmp_path):
    (trunk,) = tenants(store, 1)
    trunk.open().branch("ref-1")

    with daemon(tmp_path, pattern(store)) as running:
        running.wait_for_metric("compactd_fragments", 4)
        running.wait_for_at_least("compactd_store_requests_total", 20, operation="get", ref="ref-0")
        assert trunk.worst_cell() == 2
        (store.root / "refs/ref-1").unlink()
        running.wait_until(lambda: trunk.worst_cell() == 1, "the trunk is compacted")
