"""Where the daemon is, and its REST interface."""

import json
import os
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import NamedTuple
from urllib.parse import urlsplit

from hydra_budgeter.home import NAME, Home

DEFAULT_URL = "http://127.0.0.1:8765"


class RestError(Exception):
    """A request that failed. Its message never holds the token."""

    def __init__(self, reason: str, status: int = 0) -> None:
        super().__init__(reason)
        self.status = status


class Endpoint(NamedTuple):
    """A daemon's addresses, and the token for them."""

    url: str
    ws_url: str
    token: str
    name: str = NAME
    """What this transformer is registered as."""

    @classmethod
    def from_environment(cls) -> "Endpoint":
        url = (os.environ.get("HYDRA_ACP_DAEMON_URL") or DEFAULT_URL).rstrip("/")
        return cls(
            url,
            os.environ.get("HYDRA_ACP_WS_URL") or f"ws{url.removeprefix('http')}/acp",
            os.environ.get("HYDRA_ACP_TOKEN", "").strip(),
            os.environ.get("HYDRA_ACP_TRANSFORMER_NAME") or NAME,
        )

    @classmethod
    def of_running_daemon(cls, home: Home) -> "Endpoint | None":
        """Finds this home's daemon as hydra's own commands do. None if it isn't running."""
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError):
            found = json.loads((home.path / "daemon.pid").read_bytes())
            if found["pid"] > 0:
                os.kill(found["pid"], 0)
                url = f"http://127.0.0.1:{int(found.get('loopbackPort') or found['port'])}"
                return cls(url, "", (home.path / "auth-token").read_text().strip())
        return None

    def request(
        self, path: str, method: str = "GET", body: object = None, timeout_seconds: float = 1.0
    ) -> object:
        """Blocks. `http.client` follows no proxy and no redirect, so the token stays here."""
        headers = {"Authorization": f"Bearer {self.token}"}
        if body is not None:
            headers["Content-Type"] = "application/json"
        try:
            url = urlsplit(self.url)
            kind = HTTPSConnection if url.scheme == "https" else HTTPConnection
            with closing(kind(url.hostname or "", url.port, timeout=timeout_seconds)) as connection:
                data = None if body is None else json.dumps(body)
                connection.request(method, url.path + path, data, headers)
                reply = connection.getresponse()
                text = reply.read()
            if reply.status >= 300:
                raise RestError(f"{method} {path} gave HTTP {reply.status}", reply.status)
            return json.loads(text) if text else None
        except (OSError, ValueError, HTTPException) as error:
            raise RestError(f"{method} {path} failed: {type(error).__name__}") from None
