import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from support import datasets
from support.proxy import Proxy, proxy_to
from support.s3 import DUMMY_CREDENTIALS, S3Store, s3_server
from support.seaweedfs import seaweedfs_server
from support.store import DiskStore


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if metafunc.definition.get_closest_marker("also_on_seaweedfs"):
        metafunc.parametrize("s3_server_name", ["moto", "seaweedfs"])


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    items[:] = [item for item in items if not is_left_out_on_seaweedfs(item)]


def is_left_out_on_seaweedfs(item: pytest.Item) -> bool:
    """True of a case that chooses the fixture `store`, which is on disk, and of one that the marker excepts."""
    marker = item.get_closest_marker("also_on_seaweedfs")
    if not marker or not isinstance(item, pytest.Function) or item.callspec.params["s3_server_name"] != "seaweedfs":
        return False
    return any(value in item.callspec.params.values() for value in ["store", *marker.kwargs.get("except_for", [])])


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
def moto_endpoint(tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    with s3_server(tmp_path_factory.mktemp("s3")) as endpoint:
        yield endpoint


@pytest.fixture(scope="session")
def seaweedfs_endpoint(tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    with seaweedfs_server(tmp_path_factory.mktemp("seaweedfs")) as endpoint:
        yield endpoint


@pytest.fixture(autouse=True)
def s3_server_name() -> str:
    """The marker `also_on_seaweedfs` overrides it. Autouse, for the tests that ask for a bucket only as they run."""
    return "moto"


@pytest.fixture
def s3_endpoint(s3_server_name: str, request: pytest.FixtureRequest) -> str:
    return str(request.getfixturevalue(f"{s3_server_name}_endpoint"))


@pytest.fixture
def s3_store(s3_endpoint: str) -> S3Store:
    """An empty bucket."""
    return S3Store.in_new_bucket(s3_endpoint)


@pytest.fixture
def proxy(s3_endpoint: str) -> Iterator[Proxy]:
    with proxy_to(s3_endpoint) as running:
        yield running
