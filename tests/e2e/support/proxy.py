"""An HTTP proxy on loopback, through which a test watches or disturbs requests to the S3 server."""

import http.client
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

from .wait import TIMEOUT_SECONDS


@dataclass
class Request:
    method: str
    target: str
    headers: dict[str, str]
    """With lower-case names."""
    body: bytes

    @property
    def path(self) -> str:
        return unquote(urlsplit(self.target).path)

    def moves_ref(self, ref: str = "main") -> bool:
        return self.method == "PUT" and self.path.endswith(f"/refs/{ref}")


@dataclass
class Response:
    status: int
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""
    seconds: float = 0
    """How long the body takes to trickle out."""
    is_chunked: bool = False
    """Whether it goes out without a length."""


def s3_error(status: int, code: str, message: str = "") -> Response:
    return Response(status, body=f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode())


Hook = Callable[[Request], Response | None]


class Proxy(ThreadingHTTPServer):
    """Records each request, then calls `hook` on that request's own thread.

    The hook may wait, act on the store or edit the request. It returns None to let the request through, or a
    response to send instead, having perhaps called `forward` itself. Raising ConnectionError drops the connection.
    """

    request_queue_size = 256

    def __init__(self, upstream: str) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream = urlsplit(upstream).netloc
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self.requests: list[Request] = []
        self.hook: Hook = lambda _: None

    def forward(self, request: Request) -> Response:
        with closing(http.client.HTTPConnection(self.upstream, timeout=TIMEOUT_SECONDS)) as connection:
            connection.request(request.method, request.target, request.body, request.headers)
            reply = connection.getresponse()
            return Response(reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read())

    def before_first(self, matches: Callable[[Request], bool], action: Callable[[], object]) -> None:
        """Runs `action` once, while the first matching request waits."""
        unused = threading.Lock()

        def hook(request: Request) -> None:
            if matches(request) and unused.acquire(blocking=False):
                action()

        self.hook = hook


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Proxy

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def relay(self) -> None:
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, self.path, headers, self.rfile.read(int(headers.get("content-length", 0))))
        self.server.requests.append(request)
        response = self.server.hook(request) or self.server.forward(request)

        headers = {"content-length": str(len(response.body))} | response.headers
        for name in ("connection", "transfer-encoding"):
            headers.pop(name, None)
        body = response.body
        if response.is_chunked:
            del headers["content-length"]
            headers["transfer-encoding"] = "chunked"
            body = (b"%x\r\n%b\r\n" % (len(body), body) if body else b"") + b"0\r\n\r\n"

        self.send_response_only(response.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        pieces = 50 if response.seconds else 1
        for piece in range(pieces):
            time.sleep(response.seconds / pieces)
            self.wfile.write(body[piece * len(body) // pieces : (piece + 1) * len(body) // pieces])

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


@contextmanager
def proxy_to(upstream: str) -> Iterator[Proxy]:
    with Proxy(upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
