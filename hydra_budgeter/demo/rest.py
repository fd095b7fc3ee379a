"""The stand-in host's HTTP side."""

import asyncio
import json
import threading
from collections.abc import Callable, Coroutine
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from hydra_budgeter.demo.peer import Json

Route = Callable[[str, list[str], str, Json], Coroutine[Any, Any, object]]
"""Gets the method, the path's parts after /v1, the token and the body. LookupError is a 404."""


def serve_rest(route: Route) -> ThreadingHTTPServer:
    loop = asyncio.get_running_loop()

    class Handler(BaseHTTPRequestHandler):
        """Answers one REST request."""

        def answer(self) -> None:
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
            parts = self.path.partition("?")[0].split("/")[2:]
            token = self.headers.get("Authorization", "").removeprefix("Bearer ")
            work = asyncio.run_coroutine_threadsafe(route(self.command, parts, token, body), loop)
            try:
                status, result = 200, work.result()
            except LookupError:
                status, result = 404, {"error": "not found"}
            except PermissionError:
                status, result = 401, {"error": "unauthorized"}
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(result).encode())

        do_GET = do_POST = do_DELETE = answer

        def log_message(self, format: str, *args: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        """The REST side of the stand-in daemon."""

        request_queue_size = 128

        def handle_error(self, request: object, client_address: object) -> None:
            # The caller hung up.
            pass

    server = Server(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    return server
