"""Just enough of S3, in memory and with a delay. moto would be the bottleneck at a few hundred requests a second."""

import asyncio
import threading
import zlib
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.sax.saxutils import escape

from support.proxy import Response
from support.store import Store

BUCKET = "bench"


def _etag(data: bytes) -> str:
    return f'"{zlib.crc32(data):08x}{len(data):x}"'


def _error(status: int, code: str) -> Response:
    return Response(status, body=f"<Error><Code>{code}</Code></Error>".encode())


@dataclass(frozen=True)
class MemoryStore(Store):
    """The server's objects, seen without a request."""

    endpoint: str
    objects: dict[str, bytes]

    @property
    def url(self) -> str:
        return f"{self.endpoint}/{BUCKET}"

    def read(self, key: str) -> bytes:
        return self.objects[key]

    def write(self, key: str, data: bytes) -> None:
        self.objects[key] = data

    def list_keys(self) -> set[str]:
        return set(self.objects)


@dataclass
class SlowS3:
    objects: dict[str, bytes]
    delay_seconds: float
    requests: Counter[str] = field(default_factory=Counter)
    in_flight: int = 0
    most_in_flight: int = 0

    @contextmanager
    def serving(self) -> Iterator[MemoryStore]:
        port: Future[int] = Future()
        stop: Future[None] = Future()

        async def serve() -> None:
            with closing(await asyncio.start_server(self._connection, "127.0.0.1", 0, backlog=1024)) as server:
                port.set_result(server.sockets[0].getsockname()[1])
                await asyncio.wrap_future(stop)

        thread = threading.Thread(target=lambda: asyncio.run(serve()))
        thread.start()
        try:
            yield MemoryStore(f"http://127.0.0.1:{port.result(timeout=10)}", self.objects)
        finally:
            stop.set_result(None)
            thread.join()

    async def _connection(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while True:
                first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().rstrip().split("\r\n")
                method, target, _ = first.split(" ")
                headers = {name.lower(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
                body = await reader.readexactly(int(headers.get("content-length", 0)))

                self.in_flight += 1
                self.most_in_flight = max(self.most_in_flight, self.in_flight)
                await asyncio.sleep(self.delay_seconds)
                self.in_flight -= 1

                reply = self._respond(method, target, headers, body)
                head = f"HTTP/1.1 {reply.status} {HTTPStatus(reply.status).phrase}\r\n"
                head += "".join(f"{name}: {value}\r\n" for name, value in reply.headers.items())
                head += f"content-length: {len(reply.body)}\r\n\r\n"
                writer.write(head.encode() + (b"" if method == "HEAD" else reply.body))
                await writer.drain()

    def _respond(self, method: str, target: str, headers: dict[str, str], body: bytes) -> Response:
        url = urlsplit(target)
        key = unquote(url.path).removeprefix(f"/{BUCKET}").removeprefix("/")
        query = dict(parse_qsl(url.query))
        action = "LIST" if "list-type" in query else method
        self.requests[action] += 1
        match action:
            case "LIST":
                return self._list(query.get("prefix", ""), query.get("delimiter", ""))
            case "GET" | "HEAD":
                return self._get(key, headers)
            case "PUT" if "transfer-encoding" not in headers:
                return self._put(key, headers, body)
            case "DELETE":
                self.objects.pop(key, None)
                return Response(204)
        return _error(501, "NotImplemented")

    def _get(self, key: str, headers: dict[str, str]) -> Response:
        if (data := self.objects.get(key)) is None:
            return _error(404, "NoSuchKey")
        about = {"etag": _etag(data), "last-modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
        if "range" not in headers:
            return Response(200, about, data)
        first, last = headers["range"].removeprefix("bytes=").split("-")
        start = int(first) if first else max(0, len(data) - int(last))
        end = min(len(data), int(last) + 1) if first and last else len(data)
        if start >= end:
            return _error(416, "InvalidRange")
        return Response(206, about | {"content-range": f"bytes {start}-{end - 1}/{len(data)}"}, data[start:end])

    def _put(self, key: str, headers: dict[str, str], body: bytes) -> Response:
        old = self.objects.get(key)
        if "if-none-match" in headers and old is not None:
            return _error(412, "PreconditionFailed")
        if "if-match" in headers and (old is None or headers["if-match"].strip('"') != _etag(old).strip('"')):
            return _error(412, "PreconditionFailed")
        self.objects[key] = body
        return Response(200, {"etag": _etag(body)})

    def _list(self, prefix: str, delimiter: str) -> Response:
        items = {}
        for key in sorted(key for key in self.objects if key.startswith(prefix)):
            if delimiter and (cut := key.find(delimiter, len(prefix))) >= 0:
                common = key[: cut + len(delimiter)]
                items[common] = f"<CommonPrefixes><Prefix>{escape(common)}</Prefix></CommonPrefixes>"
            else:
                items[key] = (
                    f"<Contents><Key>{escape(key)}</Key><Size>{len(self.objects[key])}</Size>"
                    f"<ETag>{_etag(self.objects[key])}</ETag>"
                    "<LastModified>2024-01-01T00:00:00.000Z</LastModified></Contents>"
                )
        listing = f"<ListBucketResult><IsTruncated>false</IsTruncated>{''.join(items.values())}</ListBucketResult>"
        return Response(200, body=listing.encode())
