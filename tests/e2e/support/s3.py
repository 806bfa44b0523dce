"""An S3 server (moto) on loopback, and datasets in it."""

import re
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import boto3

from .store import Store
from .wait import wait_until

# Without static keys, S3 clients go looking for a cloud's instance metadata service.
DUMMY_CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "dummy-key-id",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-key",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    # The developer's own profiles stay out of it.
    "AWS_CONFIG_FILE": "/dev/null",
    "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
}


@contextmanager
def s3_server(directory: Path) -> Iterator[str]:
    """Yields the endpoint. It is a process of its own, so SDK calls that hold the GIL cannot stall it."""
    log_file = directory / "moto.log"
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", "0"]
    with log_file.open("wb") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield wait_until(lambda: re.search(r"(http://127\.0\.0\.1:\d+)\s", log_file.read_text()), "moto listens")[1]
        finally:
            process.kill()


@cache
def _client(endpoint: str) -> Any:
    return boto3.client(
        "s3",
        endpoint_url=endpoint,
        aws_access_key_id=DUMMY_CREDENTIALS["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=DUMMY_CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
        region_name=DUMMY_CREDENTIALS["AWS_REGION"],
    )


@dataclass(frozen=True)
class S3Store(Store):
    endpoint: str
    bucket: str
    prefix: str = ""
    """Empty, or ending in a slash."""

    @classmethod
    def in_new_bucket(cls, endpoint: str, prefix: str = "") -> Self:
        bucket = f"test-{uuid.uuid4().hex}"
        _client(endpoint).create_bucket(Bucket=bucket)
        return cls(endpoint, bucket, prefix)

    @property
    def url(self) -> str:
        return f"{self.endpoint}/{self.bucket}/{self.prefix}".rstrip("/")

    @property
    def s3_url(self) -> str:
        """Needs `s3_env` to reach the test server."""
        return f"s3://{self.bucket}/{self.prefix}".rstrip("/")

    @property
    def s3_env(self) -> dict[str, str]:
        return {"AWS_ENDPOINT_URL": self.endpoint, "AWS_ENDPOINT": self.endpoint, "AWS_ALLOW_HTTP": "true"}

    def via(self, endpoint: str) -> Self:
        """The same dataset, reached through a proxy."""
        return replace(self, endpoint=endpoint)

    def read(self, key: str) -> bytes:
        return bytes(_client(self.endpoint).get_object(Bucket=self.bucket, Key=self.prefix + key)["Body"].read())

    def write(self, key: str, data: bytes) -> None:
        _client(self.endpoint).put_object(Bucket=self.bucket, Key=self.prefix + key, Body=data)

    def list_keys(self) -> set[str]:
        pages = _client(self.endpoint).get_paginator("list_objects_v2").paginate(Bucket=self.bucket, Prefix=self.prefix)
        return {item["Key"].removeprefix(self.prefix) for page in pages for item in page.get("Contents", [])}
