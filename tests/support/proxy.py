"""A small reverse proxy on loopback that serves a service under a path prefix, and nothing outside it."""

import contextlib
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.server import PATIENCE


@contextlib.contextmanager
def proxy(port, prefix, *, strips):
    """Gives the service's address behind the proxy. With `strips`, the service never sees the prefix."""

    class Forwarding(BaseHTTPRequestHandler):
        def forward(self):
            if not self.path.startswith(f"{prefix}/"):
                self.send_error(404)
                return
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            path = self.path.removeprefix(prefix) if strips else self.path
            with contextlib.closing(HTTPConnection("127.0.0.1", port, timeout=PATIENCE)) as service:
                service.request(self.command, path, body, dict(self.headers))
                answer = service.getresponse()
                self.send_response_only(answer.status)
                for name, value in answer.getheaders():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.read())

        do_GET = do_POST = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Forwarding) as listener:
        threading.Thread(target=listener.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{listener.server_port}{prefix}"
        finally:
            listener.shutdown()
