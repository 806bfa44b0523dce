import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from support import datasets
from support.proxy import Proxy, proxy_to
from support.s3 import DUMMY_CREDENTIALS, S3Store, s3_server
from support.store import DiskStore


@pytest.fixture(scope="session", autouse=True)
def isolated_environment() -> Iterator[None]:
    """Keeps the developer's credentials, proxies and compactd settings away from every client."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "COMPACTD_", "RUST_LOG")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in DUMMY_CREDENTIALS.items():
            patch.setenv(name, value)
        yield


@pytest.fixture
def store(tmp_path: Path) -> DiskStore:
    """An empty directory."""
    root = tmp_path / "store"
    root.mkdir()
    return DiskStore(root)


@pytest.fixture
def fragmented(store: DiskStore) -> DiskStore:
    """160 raw vectors in four cells of four fragments each."""
    datasets.raw(store)
    return store


@pytest.fixture(scope="session")
def s3_endpoint(tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    with s3_server(tmp_path_factory.mktemp("s3")) as endpoint:
        yield endpoint


@pytest.fixture
def s3_store(s3_endpoint: str) -> S3Store:
    """An empty bucket."""
    return S3Store.in_new_bucket(s3_endpoint)


@pytest.fixture
def proxy(s3_endpoint: str) -> Iterator[Proxy]:
    with proxy_to(s3_endpoint) as running:
        yield running
