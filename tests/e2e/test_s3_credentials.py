"""Credentials and settings are found where the AWS tools find them, and a slip in one is named."""

import json
import re
import sys
from datetime import UTC, datetime, timedelta

import pytest

from support import datasets
from support.binary import EXIT_FAILURE, EXIT_USAGE, report, run
from support.daemon import daemon, dataset_config
from support.proxy import Response, proxy_to, s3_error


@pytest.fixture
def remote(s3_store, proxy):
    datasets.raw(s3_store, datasets.batches(2))
    return s3_store.via(proxy.endpoint)


@pytest.fixture
def env(remote, proxy, tmp_path):
    """No keys, an empty `~/.aws`, and every service that could be asked on loopback."""
    (tmp_path / ".aws").mkdir()
    unset = [
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_REGION",
        "AWS_CONFIG_FILE",
        "AWS_SHARED_CREDENTIALS_FILE",
    ]
    services = ["AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_ENDPOINT_URL_STS"]
    return dict.fromkeys(unset, "") | dict.fromkeys(services, proxy.endpoint) | {"HOME": str(tmp_path)}


def keys(profile, key_id):
    return f"[{profile}]\naws_access_key_id = {key_id}\naws_secret_access_key = made-up-secret\n"


def signer(request):
    """The key id and the region."""
    found = re.search(r"Credential=([^/]+)/\d+/([^/]+)/", request.headers.get("authorization", ""))
    return found and found.groups()


def signers(proxy):
    return {signer(request) for request in proxy.requests}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("AWS_ENDPOINT_URL", "{}\n"),
        ("AWS_ENDPOINT_URL", " {}/ "),
        ("AWS_ENDPOINT_URL_S3", ""),
        ("AWS_ACCESS_KEY_ID", "dummy-key-id\n"),
        ("AWS_SESSION_TOKEN", ""),
        ("AWS_REGION", "us-east-1\r"),
        ("AWS_PROFILE", ""),
    ],
)
def test_white_space_and_empty_values_do_no_harm(remote, proxy, name, value):
    report("status", remote.s3_url, env=remote.s3_env | {name: value.format(proxy.endpoint)})

    assert signers(proxy) == {("dummy-key-id", "us-east-1")}
    assert not any("x-amz-security-token" in request.headers for request in proxy.requests)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("AWS_ENDPOINT_URL", "127.0.0.1:1"),
        ("AWS_ENDPOINT_URL", "http://127.0.0.1:1?x=1"),
        ("AWS_SESSION_TOKEN", "two\nlines"),
        ("AWS_SESSION_TOKEN", "d\xfcmmy"),
        ("AWS_ACCESS_KEY_ID", "\u201cdummy\u201d"),
        ("AWS_TIMEOUT", "0s"),
        ("AWS_CA_BUNDLE", __file__),
        ("AWS_SECRET_ACCESS_KEY", ""),
        ("AWS_REGION", "us east"),
        ("AWS_TIMEOUT", "30"),
        ("AWS_READ_TIMEOUT", "soon"),
        ("AWS_UNSIGNED_PAYLOAD", "perhaps"),
        ("AWS_CA_BUNDLE", "/no/such/file"),
    ],
)
def test_a_bad_value_is_named(remote, proxy, name, value):
    assert name in run("status", remote.s3_url, env=remote.s3_env | {name: value}, expect=EXIT_USAGE).error
    assert proxy.requests == []


def test_a_profile_gives_keys_region_and_endpoint(remote, proxy, env, tmp_path):
    (tmp_path / ".aws/credentials").write_text(keys("default", "default-key") + keys("work", "work-key"))
    (tmp_path / "elsewhere").write_text(f"[profile work]\r\nregion = eu-west-3\r\nendpoint_url = {proxy.endpoint}\r\n")
    # Only the profile names the server, so a proxy setting keeps a client that misses it on loopback.
    chosen = {"AWS_PROFILE": "work\n", "AWS_CONFIG_FILE": "~/elsewhere", "HTTPS_PROXY": proxy.endpoint}

    report("compact", remote.s3_url, env=env | chosen)
    assert signers(proxy) == {("work-key", "eu-west-3")}

    proxy.requests.clear()
    report("status", remote.url, env=env)
    assert signers(proxy) == {("default-key", "us-east-1")}

    proxy.requests.clear()
    report(
        "status", remote.url, env=env | chosen | {"AWS_ACCESS_KEY_ID": "own-key", "AWS_SECRET_ACCESS_KEY": "made-up"}
    )
    assert signers(proxy) == {("own-key", "eu-west-3")}


def test_a_key_in_a_profile_that_no_header_can_hold_is_refused(remote, proxy, env, tmp_path):
    (tmp_path / ".aws/credentials").write_text(keys("default", "d\xfcmmy"))

    assert "not ASCII" in run("status", remote.url, env=env, expect=EXIT_FAILURE).error
    assert proxy.requests == []


def test_a_profile_that_does_not_exist_is_named(remote, env):
    assert (
        "AWS_PROFILE is `work`" in run("status", remote.url, env=env | {"AWS_PROFILE": "work"}, expect=EXIT_USAGE).error
    )


def test_a_profile_can_assume_a_role(remote, proxy, env, tmp_path):
    role = "[profile work]\nrole_arn = arn:aws:iam::123456789012:role/compactd\nsource_profile = base\n"
    (tmp_path / ".aws/config").write_text(role + keys("profile base", "base-key"))

    report("status", remote.url, env=env | {"AWS_PROFILE": "work"})

    to_sts, *to_s3 = proxy.requests
    assert b"Action=AssumeRole" in to_sts.body
    assert signer(to_sts)[0] == "base-key"
    assert all("x-amz-security-token" in request.headers for request in to_s3)


def test_a_profile_does_not_open_the_way_to_the_metadata_service(remote, proxy, env, tmp_path):
    role = "role_arn = arn:aws:iam::123456789012:role/compactd\ncredential_source = Ec2InstanceMetadata\n"
    (tmp_path / ".aws/config").write_text(f"[default]\n{role}")

    assert "store.instance_credentials" in run("status", remote.url, env=env, expect=EXIT_FAILURE).error
    assert proxy.requests == []


def test_credentials_are_renewed_before_they_expire(remote, proxy, env, tmp_path):
    script = tmp_path / "issue.py"
    script.write_text(
        "import datetime as d, json\n"
        "end = d.datetime.now(d.UTC) + d.timedelta(seconds=6)\n"
        "keys = {'AccessKeyId': f'until-{end.timestamp()}', 'SecretAccessKey': 'made-up'}\n"
        "print(json.dumps(keys | {'Version': 1, 'Expiration': end.isoformat()}))\n"
    )
    (tmp_path / ".aws/config").write_text(f"[default]\ncredential_process = {sys.executable} {script}\n")
    late = []

    def note_late_ones(request):
        if float(signer(request)[0].removeprefix("until-")) < datetime.now(UTC).timestamp():
            late.append(request)

    proxy.hook = note_late_ones
    with daemon(tmp_path, dataset_config(remote), env=env) as running:
        running.wait_until(lambda: len({key for key, _ in signers(proxy)}) > 3, "it has renewed its keys")
    assert late == []


def test_a_rotated_file_is_read_when_the_old_keys_stop_working(remote, proxy, env, tmp_path):
    file = tmp_path / ".aws/credentials"
    file.write_text(keys("work", "old-key"))

    with daemon(tmp_path, dataset_config(remote), env=env | {"AWS_PROFILE": "work"}) as running:
        running.wait_for_metric("compactd_publishes_total", 1)
        file.write_text(keys("work", "new-key"))
        proxy.hook = lambda request: s3_error(400, "ExpiredToken") if signer(request)[0] == "old-key" else None
        running.wait_until(lambda: ("new-key", "us-east-1") in signers(proxy), "it signs with the new key")


def test_a_containers_service_may_take_its_token_from_a_variable(remote, proxy, env):
    expiry = (datetime.now(UTC) + timedelta(hours=1)).strftime("%Y-%m-%dT%H:%M:%SZ")
    issued = {"AccessKeyId": "task-key", "SecretAccessKey": "made-up", "Token": "made-up", "Expiration": expiry}
    with proxy_to(proxy.endpoint) as service:
        service.hook = lambda _: Response(200, body=json.dumps(issued).encode())
        named = {"AWS_CONTAINER_CREDENTIALS_FULL_URI": service.endpoint, "AWS_CONTAINER_AUTHORIZATION_TOKEN": "sesame"}
        report("status", remote.url, env=env | named)

    assert [request.headers["authorization"] for request in service.requests] == ["sesame"]
    assert signers(proxy) == {("task-key", "us-east-1")}


def test_an_open_store_still_works_beside_a_default_profile_for_another(remote, proxy, env, tmp_path):
    (tmp_path / ".aws/credentials").write_text(keys("default", "foreign-key"))

    def know_no_keys(request):
        if signer(request):
            return s3_error(403, "InvalidAccessKeyId")
        # moto hides objects from anonymous requests, and checks no signature.
        request.headers["authorization"] = "AWS4-HMAC-SHA256 Credential=any/20200101/us-east-1/s3/aws4_request"
        return None

    proxy.hook = know_no_keys
    assert report("compact", remote.url, env=env)["manifest"]


def test_a_denial_says_where_the_credentials_came_from_and_hides_them(remote, proxy, env, tmp_path):
    proxy.hook = lambda request: s3_error(403, "AccessDenied", request.headers.get("authorization", ""))
    assert "unsigned" in run("status", remote.url, env=env, expect=EXIT_FAILURE).error

    (tmp_path / ".aws/credentials").write_text(keys("default", "hidden-key"))
    result = run("status", remote.url, "--log-level", "trace", env=env, expect=EXIT_FAILURE)
    assert "the default AWS profile" in result.error
    assert "hidden-key" not in result.stderr
