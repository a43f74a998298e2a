"""Serve the site to a class from one process, with no kernel for any page.

The pages draw by themselves. The server adds one thing: the step-through's runs that are not
stored, which it computes one at a time and keeps in a cache of bounded size.
"""

import errno
import ipaddress
import json
import re
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

import psutil

from gboed_core.explore import runs

PORT = 8866
_WORKER = ThreadPoolExecutor(1)


class Handler(SimpleHTTPRequestHandler):
    timeout = 60
    """Seconds after which a silent connection gives up its thread."""

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if path == "/_static/live.js":
            self._reply(200, "text/javascript", "globalThis.gboedLive = true;")
        elif path == "/answer":
            self._answer(query)
        elif notebook := re.fullmatch(r"/voila/render/(\w+)\.ipynb", path):
            self.send_response(302)
            self.send_header("Location", f"/{notebook[1]}.html")
            self.end_headers()
        else:
            super().do_GET()

    def send_head(self) -> Any:
        try:
            return super().send_head()
        except ValueError:  # No file can have such a name: it holds a null character, say.
            return self.send_error(404)

    def _answer(self, query: str) -> None:
        try:
            state = json.loads(parse_qs(query).get("state", ["null"])[0])
            if not isinstance(state, dict):
                raise ValueError("state must be a JSON object")
            status, answer = 200, _WORKER.submit(runs.answer, state).result()
        except ValueError as error:
            status, answer = 400, {"error": str(error)}
        except RecursionError:
            status, answer = 400, {"error": "state is nested too deeply"}
        except Exception as error:  # The page says so, and the class goes on.
            status, answer = 500, {"error": repr(error)}
        self._reply(status, "application/json", json.dumps(answer))

    def _reply(self, status: int, kind: str, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *args: Any) -> None:
        """A class's requests would fill the teacher's terminal."""


class Server(ThreadingHTTPServer):
    request_queue_size = 128
    allow_reuse_address = sys.platform != "win32"  # There it would share a port that is in use.

    def __init__(self, site: Path, ip: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in ip else socket.AF_INET
        super().__init__((ip, port), partial(Handler, directory=str(site)))
        loopback = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(str(self.server_address[0]))
        self.url = _url(loopback or ip, self.server_port)
        """For a browser on this machine."""
        self.class_urls = None
        """For other machines, if it listens on every interface."""
        if loopback:
            self.class_urls = [_url(each, self.server_port) for each in _hosts(self.address_family)]

    def finish_request(self, request: Any, client_address: Any) -> None:
        with suppress(ConnectionError):  # A page was closed while it loaded.
            super().finish_request(request, client_address)


def _url(host: str, port: int) -> str:
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def _hosts(family: int) -> list[str]:
    """This machine's addresses on the networks that it has joined. Nothing is sent to find them."""
    up = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    found = (
        ipaddress.ip_address(each.address)
        for name, addresses in psutil.net_if_addrs().items()
        for each in addresses
        if name in up and each.family == family
    )
    return [str(each) for each in found if not (each.is_loopback or each.is_link_local)]


def listen(site: Path, ip: str, port: int = PORT) -> Server:
    """Take `port`, or like Voilà one of the next few if it is in use."""
    if not 0 <= port < 2**16:
        raise ValueError(f"port must be between 0 and 65535, not {port}")
    for each in range(port, min(port + 5, 2**16)):
        try:
            return Server(site, ip, each)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise OSError(f"cannot listen on {ip}, port {each}: {error.strerror}") from None
    raise OSError(f"port {port} and the next four are in use: choose another with --port")
