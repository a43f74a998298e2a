"""Serve the explorers on loopback and work them in Chromium, for the benchmark and the tests.

This needs Playwright, which the `test` extra installs, and a Chromium or Chrome on PATH.
"""

from __future__ import annotations

import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Locator, Page

PATIENCE = 180
"""Seconds to wait for a server or a page, on a machine that may be busy."""
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
OFFLINE += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def find_chromium() -> str | None:
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium() -> Iterator[Browser]:
    from playwright.sync_api import sync_playwright

    if (path := find_chromium()) is None:
        raise RuntimeError("there is no Chromium on PATH: install it, as by apt install chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


def projector(browser: Browser) -> Page:
    """A fresh page of 1280 × 720."""
    page = browser.new_page(viewport={"width": 1280, "height": 720})
    page.set_default_timeout(1000 * PATIENCE)
    return page


class Served(NamedTuple):
    address: str
    """With {} for the path."""
    process: psutil.Process


@contextmanager
def serve(command: str, project: Path, *more: str) -> Iterator[Served]:
    """Run `gboed teach` or `gboed lab` on a free port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    token, options = secrets.token_hex(), [f"--project={project}", f"--port={port}", "--no-browser"]
    if command == "lab":
        options += ["--allow-root", "--LabApp.news_url=None", "--LabApp.expose_app_in_browser=True"]
        options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
        options += ["--LabApp.extension_manager=readonly"]
    with tempfile.TemporaryDirectory() as home, open(Path(home) / "log", "w") as log:
        # Leave the user's own Jupyter settings and open tabs out of it.
        private = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTERLAB_WORKSPACES_DIR")
        env = os.environ | dict.fromkeys(private, home) | {"JUPYTER_TOKEN": token}
        start = "import sys; from gboed_core.cli.main import main; sys.exit(main())"
        arguments = [sys.executable, "-c", start, command, *options, *more]
        server = subprocess.Popen(arguments, stdout=log, stderr=log, env=env)
        try:
            deadline = time.monotonic() + PATIENCE
            while not _listening(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the server did not start:\n{Path(log.name).read_text()}")
                time.sleep(0.1)
            yield Served(f"http://127.0.0.1:{port}/{{}}?token={token}", psutil.Process(server.pid))
        finally:
            _stop(server)


def _listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def _stop(server: subprocess.Popen[bytes]) -> None:
    """End the server, and any of its kernels that outlive it."""
    kernels = psutil.Process(server.pid).children(recursive=True) if server.poll() is None else []
    server.terminate()
    with suppress(subprocess.TimeoutExpired):
        server.wait(10)
    for process in (server, *kernels):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    server.wait()


class Screen:
    """The first explorer on a page, or the `nth` from 0. Each action waits for its picture."""

    def __init__(self, page: Page, nth: int = 0) -> None:
        self.page, self.root = page, page.locator(".explorer").nth(nth)
        self.settle()

    @classmethod
    def open(cls, browser: Browser, address: str) -> Screen:
        page = projector(browser)
        page.goto(address)
        return cls(page)

    def control(self, name: str) -> Locator:
        return self.root.locator(f".control-{name}")

    def choose(self, name: str, option: str) -> None:
        self.control(name).locator("select").select_option(label=option)
        self.settle()

    def click(self, name: str) -> None:
        """Press a button, or tick a box."""
        self.control(name).click()
        self.settle()

    def settle(self) -> None:
        """Wait for the frame that is due, and for Python if the page has asked it."""
        self.root.evaluate("() => new Promise(requestAnimationFrame)")
        self.root.and_(self.page.locator("[aria-busy=false]")).wait_for()

    def numbers(self) -> dict[str, float]:
        texts = self.root.locator(".numbers span").all_inner_texts()
        return {name: float(value) for name, value in (text.split(": ") for text in texts)}
