"""An HTTP proxy on loopback, through which a test watches or disturbs requests to the S3 server."""

import http.client
import threading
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

        self.send_response_only(response.status)
        for name, value in ({"content-length": str(len(response.body))} | response.headers).items():
            if name not in ("connection", "transfer-encoding"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(response.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay


@contextmanager
def proxy_to(upstream: str) -> Iterator[Proxy]:
    with Proxy(upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.shutdown()
