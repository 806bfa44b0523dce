"""`compactd check-store` gives a verdict and a remedy for each need of the daemon, and leaves nothing behind."""

import re

import pytest

from support import datasets
from support.binary import EXIT_FAILURE, EXIT_USAGE, report, run
from support.proxy import Response, s3_error

DENIED = s3_error(403, "AccessDenied")


def verdicts(document, *kinds):
    return {check["check"]: check["verdict"] for check in document["checks"] if check["verdict"] in kinds}


def test_a_disk_passes_and_is_left_as_it_was(fragmented):
    before = sorted(fragmented.root.rglob("*"))

    document = report("check-store", fragmented.url)

    assert document["ok"]
    tried = {"list", "create", "read", "conditional swap", "delete", "clock", "locks", "directory sync", "ownership"}
    assert tried <= set(verdicts(document, "ok"))
    assert sorted(fragmented.root.rglob("*")) == before
    assert "compactd can work on" in run("check-store", fragmented.url).stdout


def test_a_root_that_does_not_exist_is_not_made(tmp_path):
    run("check-store", tmp_path / "typo", expect=EXIT_USAGE)
    assert not (tmp_path / "typo").exists()


def test_a_bucket_passes_and_is_touched_only_under_compactd(s3_store, proxy):
    datasets.raw(s3_store, datasets.batches(1))
    before = s3_store.contents()

    document = report("check-store", s3_store.via(proxy.endpoint).url)

    assert verdicts(document, "warning", "failed") == {}
    assert {"multipart", "versioning", "conditional swap"} <= set(verdicts(document, "ok"))
    assert all(re.search("compactd(/|%2F)", request.target) for request in proxy.requests)
    assert s3_store.contents() == before


def without(header):
    def hook(_proxy, request):
        request.headers.pop(header, None)

    return hook


def denying(matches):
    return lambda _proxy, request: DENIED if matches(request) else None


def keep_versions(proxy, request):
    reply = proxy.forward(request)
    reply.headers["x-amz-version-id"] = "1"
    return reply


def run_slow(proxy, request):
    if "list-type" in request.target:
        return Response(200, body=re.sub(rb"<LastModified>\d+", b"<LastModified>2020", proxy.forward(request).body))


FAULTS = {
    "no_list": (denying(lambda r: "list-type" in r.target), {"list": "failed"}),
    "no_put": (denying(lambda r: r.method == "PUT"), {"create": "failed"}),
    "no_multipart": (denying(lambda r: r.method == "POST"), {"multipart": "failed"}),
    "no_abort": (denying(lambda r: r.method == "DELETE" and "uploadId" in r.target), {"multipart": "warning"}),
    "no_delete": (denying(lambda r: r.method == "DELETE" and "uploadId" not in r.target), {"delete": "warning"}),
    "if_match_ignored": (without("if-match"), {"conditional swap": "failed"}),
    "if_none_match_ignored": (without("if-none-match"), {"conditional swap": "failed"}),
    "ranges_ignored": (without("range"), {"read": "failed"}),
    "no_get": (denying(lambda r: r.method in ("GET", "HEAD") and "list-type" not in r.target), {"read": "failed"}),
    "versioned": (keep_versions, {"versioning": "warning"}),
    "clock_behind": (run_slow, {"clock": "warning"}),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_lack_is_named_with_a_remedy(s3_store, proxy, fault):
    hook, expected = FAULTS[fault]
    proxy.hook = lambda request: hook(proxy, request)
    is_usable = "failed" not in expected.values()

    document = report("check-store", s3_store.via(proxy.endpoint).url, expect=0 if is_usable else EXIT_FAILURE)

    assert verdicts(document, "warning", "failed") == expected
    assert document["ok"] == is_usable
    assert {check["check"] for check in document["checks"] if check["remedy"]} == set(expected)
    assert fault == "no_delete" or s3_store.list_keys() == set()
