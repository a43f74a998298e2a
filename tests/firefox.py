"""For tests in Firefox. Playwright drives only its own build, so this speaks WebDriver BiDi."""

import itertools
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
import websocket
from toys import wait_for

from gboed_core.bench.browser import PATIENCE

PROGRAM = shutil.which("firefox-esr") or shutil.which("firefox")
needs_firefox = pytest.mark.skipif(
    PROGRAM is None,
    reason="there is no Firefox on PATH, so the pages were NOT tested in it",
)
OFFLINE = 'user_pref("network.dns.disabled", true);\nuser_pref("network.proxy.type", 0);\n'


class Tab:
    """A page. As a `root`, it stands for the page's first explorer."""

    def __init__(self, connection):
        self.connection, self.ids, self.root = connection, itertools.count(), self
        self.send("session.new", capabilities={})
        self.context = self.send("browsingContext.create", type="tab")["context"]

    def send(self, method, **params):
        self.connection.send(json.dumps({"id": next(self.ids), "method": method, "params": params}))
        reply = json.loads(self.connection.recv())
        assert reply["type"] == "success", reply
        return reply["result"]

    def open(self, address, width=1280, height=720):
        size = {"width": width, "height": height}
        self.send("browsingContext.setViewport", context=self.context, viewport=size)
        self.send("browsingContext.navigate", context=self.context, url=address, wait="complete")

    def evaluate(self, function):
        """Call a function on the explorer's element, once the frame that is due has been drawn."""
        code = f"""new Promise(requestAnimationFrame)
            .then(() => ({function})(document.querySelector(".explorer")))
            .then(value => JSON.stringify(value ?? null))"""
        target = {"context": self.context}
        result = self.send("script.evaluate", expression=code, target=target, awaitPromise=True)
        assert result["type"] == "success", result
        return json.loads(result["result"]["value"])

    def stroke(self, pointer, points):
        """Press a "mouse" or a "touch" at the first point, and lift it at the last."""
        first, *rest = ({"type": "pointerMove", "x": round(x), "y": round(y)} for x, y in points)
        down, up = ({"type": name, "button": 0} for name in ("pointerDown", "pointerUp"))
        source = {"type": "pointer", "id": pointer, "parameters": {"pointerType": pointer}}
        actions = [source | {"actions": [first, down, *rest, up]}]
        self.send("input.performActions", context=self.context, actions=actions)


@contextmanager
def firefox():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        Path(profile, "user.js").write_text(OFFLINE)
        options = ["--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"]
        quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
        with subprocess.Popen(
            [PROGRAM, *options], env=os.environ | {"HOME": profile}, **quiet
        ) as run:
            try:
                notice = Path(profile, "WebDriverBiDiServer.json")
                wait_for(lambda: notice.is_file() and notice.stat().st_size, PATIENCE)
                address = f"ws://127.0.0.1:{json.loads(notice.read_text())['ws_port']}/session"
                direct = {"suppress_origin": True, "http_no_proxy": ["127.0.0.1"]}
                with closing(
                    websocket.create_connection(address, PATIENCE, **direct)
                ) as connection:
                    yield Tab(connection)
            finally:
                run.terminate()
