"""S3 servers and gateways as they behave: they throttle, crawl, bend ETags, redirect, and demand conditions."""

import re
import subprocess
import sys
import threading
import time
from dataclasses import replace
from urllib.parse import parse_qs, urlsplit

import pytest

from support import datasets, reads
from support.binary import EXIT_FAILURE, KEEP_NOTHING, report, run
from support.daemon import daemon, dataset_config
from support.proxy import Response, s3_error

ANCHORS = datasets.batches(2)
SMALL_BUDGET = ("--memory-budget", "32MiB")
IMPATIENT = {"AWS_READ_TIMEOUT": "1s"}


@pytest.fixture
def remote(s3_store):
    datasets.raw(s3_store, ANCHORS)
    return s3_store


@pytest.fixture
def large(s3_store):
    """One cell whose output has two parts."""
    schema = datasets.embedding_schema(dim=4096, lsh_bits=1)
    vector = datasets.vector(0, dim=4096)
    datasets.create(s3_store, schema, datasets.batches(2, 180), lambda anchor: {"_anchor": anchor, "embedding": vector})
    return s3_store


def assert_compacted(store, rows=80):
    assert store.worst_cell() == 1
    assert len(reads.stored_anchors(store.open())) == rows


def is_listing(request):
    return "list-type=2" in request.target


def completes(request):
    return request.method == "POST" and "uploadId=" in request.target


THROTTLINGS = {
    "slow_down": s3_error(503, "SlowDown"),
    "too_many_requests": Response(429),
    "retry_after": Response(503, {"retry-after": "1"}),
}


@pytest.mark.parametrize(
    ("answer", "command", "method"),
    [
        ("slow_down", "compact", "PUT"),
        ("slow_down", "compact", "HEAD|GET"),
        ("too_many_requests", "gc", "GET"),
        ("retry_after", "verify", "GET"),
    ],
)
def test_throttling_is_waited_out(remote, proxy, answer, command, method):
    began = []

    def throttle(request):
        if re.fullmatch(method, request.method) and (began or request.method != "GET" or method == "GET"):
            began.append(time.monotonic())
            if began[-1] < began[0] + 2.5:
                return replace(THROTTLINGS[answer], body=b"") if request.method == "HEAD" else THROTTLINGS[answer]

    proxy.hook = throttle
    report(command, remote.via(proxy.endpoint).url)

    assert began[-1] >= began[0] + 2.5
    assert remote.worst_cell() == (1 if command == "compact" else 2)


def test_a_store_that_takes_two_requests_at_a_time_gets_fewer_and_fewer(s3_store, proxy):
    datasets.raw(s3_store, ANCHORS, lsh_bits=3)
    room, refusals = threading.Semaphore(2), []

    def limit(request):
        if not room.acquire(blocking=False):
            refusals.append(request)
            return Response(429)
        try:
            return proxy.forward(request)
        finally:
            room.release()

    proxy.hook = limit
    report("compact", s3_store.via(proxy.endpoint).url)

    assert 0 < len(refusals) < len(proxy.requests) / 2
    assert_compacted(s3_store)


def test_one_write_a_second_to_a_key_is_enough_for_the_probe_and_the_lease(remote, proxy, tmp_path):
    last_tried = {}

    def limit(request):
        if request.method in ("PUT", "DELETE"):
            previous, last_tried[request.path] = last_tried.get(request.path, -1), time.monotonic()
            return Response(429) if last_tried[request.path] - previous < 1 else None

    proxy.hook = limit
    with daemon(tmp_path, dataset_config(remote.via(proxy.endpoint))) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        assert running.scrape().total("compactd_failures_total") == 0
    assert_compacted(remote)


def test_a_link_that_crawls_is_not_cut_off_and_is_no_stall(remote, proxy, tmp_path):
    crawling = remote.bucket_key(remote.buckets()[0])

    def crawl(request):
        if request.path.endswith(crawling):
            return replace(proxy.forward(request), seconds=3)

    proxy.hook = crawl
    # A health sample would read a range of the bucket.
    config = dataset_config(remote.via(proxy.endpoint)) | {"health_interval": "off"}
    with daemon(tmp_path, config, env=IMPATIENT, stall_timeout="2s") as running:
        running.wait_for_metric("compactd_fragments", 4)
        assert running.scrape().total("compactd_failures_total") == 0
    # A download that is cut off would be resumed with a range.
    assert {request.headers.get("range") for request in proxy.requests if request.path.endswith(crawling)} == {None}


def test_an_upload_may_lie_in_buffers_for_longer_than_the_idle_limit(large, proxy):
    proxy.before_first(lambda request: "partNumber=1" in request.target, lambda: time.sleep(3))
    run("compact", large.via(proxy.endpoint).url, *SMALL_BUDGET, env=IMPATIENT)

    assert sum("partNumber=1" in request.target for request in proxy.requests) == 1


def test_a_request_that_gets_no_answer_is_sent_again(remote, proxy):
    test_ended = threading.Event()
    proxy.before_first(lambda request: "/track/" in request.path, test_ended.wait)
    try:
        report("status", remote.via(proxy.endpoint).url, env=IMPATIENT)
    finally:
        test_ended.set()


def test_every_write_has_a_condition_also_in_parts_and_into_the_trash(large, proxy):
    url, tip = large.via(proxy.endpoint).url, large.tip()
    run("compact", url, *SMALL_BUDGET)
    large.move_ref(tip)
    run("compact", url, *SMALL_BUDGET)
    run("gc", url, *KEEP_NOTHING, "--delete")

    writes = [r for r in proxy.requests if completes(r) or (r.method == "PUT" and "partNumber=" not in r.target)]
    assert [r.target for r in writes if not {"if-match", "if-none-match"} & set(r.headers)] == []
    assert ["if-match" in request.headers for request in writes if completes(request)] == [False, True]
    assert any("x-amz-copy-source" in request.headers for request in writes)
    assert_compacted(large, 360)


@pytest.mark.parametrize("mishap", ["no_conditions", "conflict", "slow_down_in_a_200", "reply_lost"])
def test_an_upload_is_completed_after(large, proxy, mishap):
    is_first = threading.Lock()

    def hook(request):
        if not completes(request):
            return None
        if mishap == "no_conditions":
            return s3_error(501, "NotImplemented") if "if-none-match" in request.headers else None
        if not is_first.acquire(blocking=False):
            return None
        if mishap == "reply_lost":
            proxy.forward(request)
            raise ConnectionError
        return s3_error(409, "ConditionalRequestConflict") if mishap == "conflict" else s3_error(200, "SlowDown")

    proxy.hook = hook
    run("compact", large.via(proxy.endpoint).url, *SMALL_BUDGET)

    assert_compacted(large, 360)
    assert [key for key in large.list_keys() if key.startswith("compactd/uploads/")] == []


@pytest.mark.parametrize(
    ("given", "wanted"), [('W/"{}"', '"{}"'), ("{}", '"{}"'), ("{}", "{}"), ('"{}"', "{}")], ids=lambda form: form
)
def test_an_etag_works_in_whatever_form_the_server_gives_and_wants(remote, proxy, given, wanted):
    def respell(request):
        if etag := request.headers.get("if-match"):
            if etag != wanted.format(etag.strip('"')) or etag.startswith("W/"):
                return s3_error(412, "PreconditionFailed")
            request.headers["if-match"] = '"{}"'.format(etag.strip('"'))
        reply = proxy.forward(request)
        if "etag" in reply.headers:
            reply.headers["etag"] = given.format(reply.headers["etag"].strip('"'))
        return reply

    proxy.hook = respell
    report("compact", remote.via(proxy.endpoint).url)
    assert_compacted(remote)


@pytest.mark.parametrize(
    ("root", "prefix"), [("", ""), ("", "team/a/"), ("/gateway/s3", "a/")], ids=["host", "host_and_prefix", "gateway"]
)
def test_the_bucket_may_be_in_the_host_or_behind_a_path(s3_store, proxy, root, prefix):
    remote = replace(s3_store, prefix=prefix)
    datasets.raw(remote, ANCHORS)

    def route(request):
        if not request.target.startswith(root):
            return Response(200, body=b"<html>Welcome</html>")
        if source := request.headers.get("x-amz-copy-source"):
            # The gateway's last segment stands for the bucket.
            request.headers["x-amz-copy-source"] = re.sub("^s3/", f"{remote.bucket}/", source)
        request.target = f"/{remote.bucket}{request.target.removeprefix(root)}"
        return None

    proxy.hook = route
    url = f"{proxy.endpoint}{root}/{prefix}"
    # The SDK holds the GIL, which the proxy needs.
    script = "import dreamdb, sys; assert dreamdb.Dataset.open('main', backend=sys.argv[1]).count() == 80"
    subprocess.run([sys.executable, "-c", script, url], check=True)

    # The lineage would keep the replaced buckets from being garbage.
    report("compact", url, "--lineage-cut-share", 0)
    for command in ("status", "verify", "check-store"):
        report(command, url)
    report("gc", url, *KEEP_NOTHING, "--delete")

    assert any("x-amz-copy-source" in request.headers for request in proxy.requests)
    assert any(key.startswith("compactd/trash/") for key in remote.list_keys())
    assert_compacted(remote)


WRONG_REGION = {
    "redirect": Response(301, {"x-amz-bucket-region": "eu-north-1"}),
    "malformed": Response(
        400, body=b"<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region></Error>"
    ),
}


@pytest.mark.parametrize("answer", WRONG_REGION)
def test_a_wrong_region_is_followed(remote, proxy, answer):
    proxy.hook = lambda request: None if "/eu-north-1/" in request.headers["authorization"] else WRONG_REGION[answer]

    report("compact", remote.via(proxy.endpoint).url)

    assert sum("/us-east-1/" in request.headers["authorization"] for request in proxy.requests) == 1
    assert_compacted(remote)


def test_a_host_of_the_wrong_region_names_the_right_one(remote, proxy):
    proxy.hook = lambda _: WRONG_REGION["redirect"]

    assert "region eu-north-1" in run("status", remote.via(proxy.endpoint).url, expect=EXIT_FAILURE).error


@pytest.mark.parametrize("fault", ["no_token", "a_web_page"])
def test_a_listing_that_may_be_incomplete_stops_gc(remote, proxy, fault):
    report("compact", remote.url)
    contents = remote.contents()

    def spoil(request):
        if not is_listing(request) or parse_qs(urlsplit(request.target).query).get("prefix") == ["refs/"]:
            return None
        if fault == "a_web_page":
            return Response(200, body=b"<html><body>Maintenance</body></html>")
        return Response(200, body=proxy.forward(request).body.replace(b"<IsTruncated>false", b"<IsTruncated>true"))

    proxy.hook = spoil
    error = run("gc", remote.via(proxy.endpoint).url, *KEEP_NOTHING, "--delete", expect=EXIT_FAILURE).error

    assert "listing" in error
    assert remote.contents() == contents


def test_a_listing_goes_on_from_the_page_that_was_throttled(remote, proxy):
    report("compact", remote.url)
    expected, tokens = report("gc", remote.url, *KEEP_NOTHING), []

    def small_pages(request):
        if "continuation-token" in request.target:
            tokens.append(request.target)
            if len(tokens) == 2:
                return s3_error(503, "SlowDown")
        if is_listing(request):
            request.target += "&max-keys=5"
        return None

    proxy.hook = small_pages

    assert report("gc", remote.via(proxy.endpoint).url, *KEEP_NOTHING) == expected
    assert tokens[1] == tokens[2]


def test_a_gateway_may_drop_or_bend_headers_that_nothing_needs(remote, proxy):
    def bend(request):
        reply = proxy.forward(request)
        reply.headers["last-modified"] = "2026-01-01T00:00:00Z"
        if request.method == "PUT":
            reply.headers.pop("etag", None)
        return replace(reply, is_chunked=request.method == "GET")

    proxy.hook = bend
    report("compact", remote.via(proxy.endpoint).url)
    assert_compacted(remote)
