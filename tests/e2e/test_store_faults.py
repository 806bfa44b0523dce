"""A store that loses replies, ignores conditions or goes away costs no data and needs no restart."""

import json
import re
import threading
from collections import Counter
from dataclasses import replace

import pytest

from support import datasets, edits, reads
from support.binary import report, run
from support.daemon import daemon, dataset_config
from support.hashes import hash_text
from support.proxy import Request, Response, proxy_to, s3_error

EXIT_FAILURE = 1
ANCHORS = datasets.batches(2)
LATE_ANCHORS = datasets.batches(1, first=0)
PROBE = re.compile(r"/compactd/probe/[^/]+\.json$")
SECRETS = {
    "AWS_ACCESS_KEY_ID": "made-up-key-id-4711",
    "AWS_SECRET_ACCESS_KEY": "made-up/secret+key-4712",
    "AWS_SESSION_TOKEN": "made-up/session+token-4713==",
}
DAMAGE = {
    "flipped_byte": lambda data: data[:-1] + bytes([data[-1] ^ 1]),
    "truncated": lambda data: data[:-7],
    "zeroed": lambda data: bytes(len(data)),
    "empty": lambda data: b"",
}


@pytest.fixture
def remote(s3_store):
    """Four cells of two fragments each, on S3."""
    datasets.raw(s3_store, ANCHORS)
    return s3_store


@pytest.fixture
def expected(remote, store):
    """A copy of `remote` that the SDK has compacted, which tells the outputs' names in advance."""
    for key in remote.list_keys():
        store.write(key, remote.read(key))
    store.open().compact()
    return store


def bucket_keys(store):
    directory = store.directory("embedding")
    return [f"{directory}/{bucket.cell}/{hash_text(bucket.address)}" for bucket in store.buckets()]


def track_key(store):
    return f"{store.directory('embedding')}/track/{store.track_hashes()['embedding']}"


def key_of(request):
    return request.path.split("/", 2)[-1]


def assert_holds(store, *batches):
    assert reads.stored_anchors(store.open()) == sorted(anchor for batch in batches for anchor in batch)
    assert report("verify", store.url)["ok"]


def assert_compacted(store):
    assert store.worst_cell() == 1
    assert_holds(store, *ANCHORS)


def on_first(proxy, matches, answer):
    """Lets `answer` deal with the first matching request. Returns a list that will hold that request."""
    seen: list[Request] = []
    unused = threading.Lock()

    def hook(request):
        if matches(request) and unused.acquire(blocking=False):
            seen.append(request)
            return answer(request)
        return None

    proxy.hook = hook
    return seen


@pytest.mark.also_on_seaweedfs
@pytest.mark.parametrize("loss", ["dropped_connection", "error_500"])
@pytest.mark.parametrize("late", [[], LATE_ANCHORS], ids=["alone", "under_an_append"])
def test_a_swap_that_lands_without_a_reply_is_one_publish(remote, proxy, loss, late):
    old_tip = remote.tip()

    def land_and_lose_the_reply(request):
        proxy.forward(request)
        datasets.append(remote, late)
        if loss == "dropped_connection":
            raise ConnectionError
        return s3_error(500, "InternalError")

    seen = on_first(proxy, Request.moves_ref, land_and_lose_the_reply)

    outcome = report("compact", remote.via(proxy.endpoint).url)

    ours = seen[0].body
    assert outcome["manifest"] == hash_text(ours)
    assert {request.body for request in proxy.requests if request.moves_ref()} == {ours}
    assert remote.load("manifests", ours)["parents"] == [old_tip]
    assert remote.manifest()["parents"] == [ours if late else old_tip]
    assert_holds(remote, *ANCHORS, *late)


def test_the_daemon_counts_a_swap_without_a_reply_once(remote, proxy, tmp_path):
    def land_and_lose_the_reply(request):
        proxy.forward(request)
        raise ConnectionError

    seen = on_first(proxy, Request.moves_ref, land_and_lose_the_reply)

    with daemon(tmp_path, dataset_config(remote.via(proxy.endpoint))) as running:
        running.wait_for_metric("compactd_fragments", 4)
        running.wait_for_metric("compactd_publishes_total", 1)
        assert running.scrape().total("compactd_publish_conflicts_total") == 0

    assert remote.tip() == seen[0].body
    assert_compacted(remote)


@pytest.mark.parametrize("kind", ["bucket", "track", "manifest"])
def test_a_409_that_stored_nothing_is_retried(remote, expected, proxy, kind):
    start = {"bucket": bucket_keys(expected)[0], "track": track_key(expected), "manifest": "manifests/"}[kind]
    seen = on_first(
        proxy,
        lambda request: request.method == "PUT" and key_of(request).startswith(start),
        lambda _: s3_error(409, "ConditionalRequestConflict"),
    )

    report("compact", remote.via(proxy.endpoint).url)

    assert remote.read(key_of(seen[0])) == seen[0].body
    assert_compacted(remote)


@pytest.mark.parametrize("damage", ["flipped_byte", "truncated"])
def test_wrong_bytes_under_an_outputs_name_are_replaced_on_s3(remote, expected, damage):
    keys = [bucket_keys(expected)[0], track_key(expected)]
    for key in keys:
        remote.write(key, DAMAGE[damage](expected.read(key)))

    report("compact", remote.url)

    assert [remote.read(key) for key in keys] == [expected.read(key) for key in keys]
    assert_compacted(remote)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_torn_file_under_an_outputs_name_is_replaced(store, damage):
    datasets.raw(store, ANCHORS)
    expected = store.copy()
    expected.open().compact()
    keys = [bucket_keys(expected)[0], track_key(expected)]
    for key in keys:
        store.write(key, DAMAGE[damage](expected.read(key)))

    report("compact", store.url)

    assert [store.read(key) for key in keys] == [expected.read(key) for key in keys]
    assert_compacted(store)


def test_an_output_deleted_before_the_publish_is_not_pointed_at(remote, expected, proxy):
    output, tip = bucket_keys(expected)[0], remote.tip()

    def store_and_delete(request):
        reply = proxy.forward(request)
        proxy.forward(Request("DELETE", request.target, {"authorization": request.headers["authorization"]}, b""))
        return reply

    on_first(proxy, lambda request: request.method == "PUT" and key_of(request) == output, store_and_delete)

    result = run("compact", remote.via(proxy.endpoint).url, expect=EXIT_FAILURE)

    assert output.rpartition("/")[2] in result.error
    assert remote.tip() == tip
    report("compact", remote.url)
    assert_compacted(remote)


@pytest.mark.parametrize("header", ["If-Match", "If-None-Match"])
def test_a_store_that_ignores_a_condition_is_refused(remote, proxy, header):
    tip = remote.tip()

    def ignore_the_header(request):
        request.headers.pop(header.lower(), None)

    proxy.hook = ignore_the_header

    result = run("compact", remote.via(proxy.endpoint).url, expect=EXIT_FAILURE)

    assert header in result.error
    assert not any(request.moves_ref() for request in proxy.requests)
    assert remote.tip() == tip
    assert not [key for key in remote.list_keys() if key.startswith("compactd/probe/")]


@pytest.mark.also_on_seaweedfs
def test_the_probe_comes_before_the_swap_and_leaves_nothing(remote, proxy):
    report("compact", remote.via(proxy.endpoint).url)

    swap = next(n for n, request in enumerate(proxy.requests) if request.moves_ref())
    probes = [request for request in proxy.requests[:swap] if request.method == "PUT" and PROBE.search(request.path)]
    assert {"if-match", "if-none-match"} <= {name for request in probes for name in request.headers}
    assert not [key for key in remote.list_keys() if key.startswith("compactd/probe/")]


@pytest.fixture
def metadata(remote, proxy, monkeypatch):
    """Takes the keys away, and names a mock on loopback as the instance metadata service."""

    def answer(request):
        if request.path.endswith("/api/token"):
            return Response(200, body=b"made-up-token")
        if request.path.endswith("/security-credentials/"):
            return Response(200, body=b"role")
        keys = {"AccessKeyId": "instance-key-id", "SecretAccessKey": "made-up", "Token": "made-up"}
        return Response(200, body=json.dumps(keys | {"Expiration": "2999-01-01T00:00:00Z"}).encode())

    # moto hides objects from anonymous requests, and checks no signature.
    signed = {"authorization": "AWS4-HMAC-SHA256 Credential=any/20200101/us-east-1/s3/aws4_request, Signature=0"}
    proxy.hook = lambda request: proxy.forward(replace(request, headers=signed | request.headers))
    with proxy_to(remote.endpoint) as mock:
        mock.hook = answer
        monkeypatch.setenv("AWS_METADATA_ENDPOINT", mock.endpoint)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_EC2_METADATA_DISABLED"):
            monkeypatch.delenv(name)
        yield mock


def test_without_keys_requests_are_unsigned(remote, proxy, metadata):
    assert report("compact", remote.via(proxy.endpoint).url)["manifest"] == hash_text(remote.tip())

    assert not any("authorization" in request.headers for request in proxy.requests)
    assert metadata.requests == []


def test_instance_credentials_are_used_on_request(remote, proxy, metadata, tmp_path):
    config = dataset_config(remote.via(proxy.endpoint))

    with daemon(tmp_path, config, store={"instance_credentials": True}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)

    assert metadata.requests
    assert all("instance-key-id" in request.headers.get("authorization", "") for request in proxy.requests)


def echo_secrets(proxy, method, status):
    def hook(request):
        echo = " ".join([*SECRETS.values(), request.headers["authorization"]])
        return s3_error(status, "EchoedRequest", echo) if request.method == method else None

    proxy.hook = hook


def assert_no_secrets(text):
    assert [name for name, value in SECRETS.items() if value in text] == []


# The client logs the errors that it retries, such as a 500, by itself.
@pytest.mark.parametrize(("method", "status"), [("GET", 403), ("GET", 500), ("PUT", 403)])
def test_echoed_credentials_stay_out_of_a_commands_output(remote, proxy, method, status):
    echo_secrets(proxy, method, status)

    result = run("compact", remote.via(proxy.endpoint).url, "--log-level", "trace", env=SECRETS, expect=EXIT_FAILURE)

    assert "EchoedRequest" in result.error
    assert proxy.requests[0].headers["x-amz-security-token"] == SECRETS["AWS_SESSION_TOKEN"]
    assert_no_secrets(result.stdout + result.stderr)


@pytest.mark.parametrize("method", ["GET", "PUT"])
def test_echoed_credentials_stay_out_of_the_daemons_output(remote, proxy, tmp_path, method):
    echo_secrets(proxy, method, 403)

    with daemon(tmp_path, dataset_config(remote.via(proxy.endpoint)), env=SECRETS, log={"level": "trace"}) as running:
        status = running.wait_until(
            lambda: text if "EchoedRequest" in (text := running.get("/status.json")) else None, "it shows the error"
        )
        assert_no_secrets(status + running.get("/metrics"))
        assert running.stop() == 0

    assert "EchoedRequest" in running.log_file.read_text()
    assert_no_secrets(running.log_file.read_text())


@pytest.mark.parametrize("begins", ["at_start", "at_the_swap"])
def test_work_resumes_after_an_outage(remote, proxy, tmp_path, begins):
    tip, down = remote.tip(), threading.Event()

    def outage(request):
        if begins == "at_start" or request.moves_ref():
            down.set()
        return s3_error(503, "ServiceUnavailable") if down.is_set() else None

    def status():
        return json.loads(running.get("/status.json"))["datasets"][0]

    proxy.hook = outage

    with daemon(tmp_path, dataset_config(remote.via(proxy.endpoint))) as running:
        running.wait_for_at_least("compactd_failures_total", 1, kind="store")
        running.wait_until(lambda: status()["error"], "it shows the error")
        assert status()["totals"]["failures"]["store"] >= 1
        assert status()["quarantined"] == []
        assert remote.tip() == tip

        proxy.hook = lambda _: None

        running.wait_for_metric("compactd_publishes_total", 1)
        running.wait_until(lambda: status()["error"] is None, "the error is gone")
        assert running.stop() == 0

    assert_compacted(remote)


@pytest.mark.parametrize("fault", ["drops_connections", "hangs", "hangs_in_a_merge"])
def test_a_stuck_dataset_does_not_hold_up_another(remote, store, proxy, tmp_path, fault):
    datasets.raw(store, ANCHORS[:1])
    fragmented = datasets.prepare_append(store, ANCHORS[1:])
    inputs, stuck, released = bucket_keys(remote), threading.Event(), threading.Event()

    def hook(request):
        if fault != "hangs_in_a_merge" or key_of(request) in inputs:
            stuck.set()
            if fault != "drops_connections":
                released.wait()
            raise ConnectionError

    proxy.hook = hook
    configs = dataset_config(remote.via(proxy.endpoint)), dataset_config(store) | {"name": "healthy"}

    try:
        with daemon(tmp_path, *configs, max_shard_concurrency=2) as running:
            running.wait_until(stuck.is_set, "the first dataset is stuck")
            store.move_ref(fragmented)

            running.wait_for_metric("compactd_publishes_total", 1, dataset="healthy")

            assert running.scrape().total("compactd_failures_total", dataset="healthy") == 0
            # The healthy dataset must not have had to wait until the stuck requests gave up.
            assert "timed out" not in running.log_file.read_text()
            assert running.stop() == 0
    finally:
        released.set()

    assert_compacted(store)


def test_a_hundred_conflicts_repeat_no_merge_and_orphan_only_metadata(remote, expected, proxy):
    inputs, outputs, old_keys = bucket_keys(remote), bucket_keys(expected), remote.list_keys()
    first_tip, manifest = remote.tip(), remote.manifest()
    rivals: list[bytes] = []

    def commit_first(request):
        if request.moves_ref() and len(rivals) < 100:
            # An empty commit is as good a rival as an append, and much quicker.
            manifest.update(parents=rivals[-1:] or [first_tip], ts=manifest["ts"] + 1)
            rivals.append(remote.put("manifests", edits.encode(manifest)))
            remote.move_ref(rivals[-1])

    proxy.hook = commit_first

    report("compact", remote.via(proxy.endpoint).url, "--retries", 200)

    assert len(rivals) == 100
    assert remote.manifest()["parents"] == rivals[-1:]
    requests = Counter((request.method, key_of(request)) for request in proxy.requests)
    assert [requests["GET", key] for key in inputs] == [1] * len(inputs)
    assert [requests["PUT", key] for key in outputs] == [1] * len(outputs)

    commits = {f"manifests/{hash_text(address)}" for address in [*rivals, remote.tip()]}
    new_keys = {key for key in remote.list_keys() - old_keys if not key.startswith("compactd/")}
    orphans = new_keys - commits - expected.list_keys()
    sizes = {key_of(request): len(request.body) for request in proxy.requests if request.method == "PUT"}
    assert [key for key in orphans if not key.startswith("manifests/")] == []
    assert sum(sizes[key] for key in orphans) <= 100 * sizes[f"manifests/{hash_text(remote.tip())}"]
    assert_compacted(remote)


GATEWAY_PAGE = Response(404, body=b"404 page not found\n")


@pytest.mark.parametrize(
    ("command", "method", "path"),
    [
        ("compact", "GET", r"/[01]+/"),
        ("compact", "HEAD|GET", r"/[01]+/|/refs/"),
        ("compact", "GET", "/track/"),
        ("status", "GET", "/manifests/"),
        ("verify", "HEAD|GET", "/bao-outboard/"),
        ("gc", "GET", "/manifests/"),
    ],
)
def test_the_404_of_a_gateway_is_an_outage_and_no_missing_object(remote, proxy, command, method, path):
    contents = remote.contents()

    def gateway(request):
        if re.fullmatch(method, request.method) and re.search(path, request.path):
            return Response(404) if request.method == "HEAD" else GATEWAY_PAGE

    proxy.hook = gateway

    assert "NoSuchKey" in run(command, remote.via(proxy.endpoint).url, expect=EXIT_FAILURE).error
    assert remote.contents() == contents


@pytest.mark.also_on_seaweedfs
def test_outputs_that_exist_already_are_written_again(remote, expected, proxy):
    outputs = {*bucket_keys(expected), track_key(expected)}
    for key in outputs:
        remote.write(key, expected.read(key))
    written = set()

    def note_writes(request):
        reply = proxy.forward(request)
        if request.method == "PUT" and reply.status == 200:
            written.add(key_of(request))
        return reply

    proxy.hook = note_writes
    report("compact", remote.via(proxy.endpoint).url)

    assert outputs <= written
    assert_compacted(remote)
