"""The class's server by itself, on a loopback port of its own. It needs no site and no browser."""

import json
import socket
import threading
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace
from unittest import mock
from urllib.parse import urlencode

import psutil
import pytest
import torch

from gboed_core.cli import serve
from gboed_core.explore import StepThrough, runs
from gboed_core.site import build, server


@pytest.fixture
def ask(tmp_path, capfd):
    """The status and body of a reply. The server may print nothing, and must go on serving."""
    (tmp_path / "index.html").write_text("hello")

    def ask(path, method="GET"):
        with closing(HTTPConnection("127.0.0.1", running.server_port)) as connection:
            connection.request(method, path)
            reply = connection.getresponse()
            return reply.status, reply.read()

    with server.listen(tmp_path, "127.0.0.1", 0) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield ask
        assert ask("/") == (200, b"hello")
        running.shutdown()
    assert not capfd.readouterr().err


@pytest.mark.parametrize("method", ["GET", "HEAD"])
def test_a_path_that_no_file_can_have_is_not_found(ask, method):
    for path in ("/%00", "/a%00b/", "/%ED%A0%80", "/%ff", "/" + "a" * 5000):
        assert ask(path, method)[0] == 404, path


def test_a_state_that_makes_no_sense_is_refused_with_a_reason(ask):
    state = json.dumps(StepThrough().state)
    deep = ["[" * 20_000, '{"a":' * 4000, state.replace('""', "[" * 900 + "]" * 900)]
    for text in (*deep, "", "7", "{", "{}", state.replace("0.5", "NaN"), "1" * 9000):
        status, body = ask(f"/answer?{urlencode({'state': text})}")
        assert status == 400 and json.loads(body)["error"], text[:20]


def test_a_run_that_fails_is_reported_to_the_page(ask, monkeypatch):
    monkeypatch.setattr(runs, "answer", lambda state: 1 / 0)
    status, body = ask("/answer?state={}")
    assert status == 500 and "ZeroDivisionError" in json.loads(body)["error"]


def test_each_click_of_a_class_of_sixty_costs_one_step_of_each_method(monkeypatch):
    steps = []

    class Counted:
        design = errors = (0,)

        def __init__(self, *_):
            steps.append(self)

        def following(self, shift):
            return Counted()

        def belief(self):
            return [0]

        def seen(self):
            return torch.empty(0, 2)

    monkeypatch.setattr(runs, "Run", Counted)
    state, costs = StepThrough(problem=runs.LOCATION).state, []
    try:
        runs.run.cache_clear(), runs.summary.cache_clear()
        for clicks in range(21):
            steps.clear()
            for student in range(60):
                history = f"{student // 10:03b}".ljust(20, "0")[:clicks]
                runs.answer(state | {"seed": student % 10, "history": history})
            costs.append(len(steps))
    finally:
        runs.run.cache_clear(), runs.summary.cache_clear()
    assert costs[3:] == [2 * 60] * 18


@pytest.mark.parametrize(
    ("ip", "networks", "said"),
    [
        ("0.0.0.0", ["lo", "wifi"], "From other machines, use http://192.0.2.7:8866/\n"),
        ("::", ["lo", "wifi"], "From other machines, use http://[2001:db8::7]:8866/\n"),
        ("0.0.0.0", ["lo"], "this one is on no network.\n"),
        ("127.0.0.1", ["lo", "wifi"], "http://127.0.0.1:8866/ until you press Ctrl-C.\n"),
    ],
)
def test_teach_prints_an_address_that_the_class_can_use(
    tmp_path, monkeypatch, capsys, ip, networks, said
):
    """Nothing listens here: the socket and the machine's interfaces are made up."""
    interfaces = {
        "lo": ["127.0.0.1", "::1"],
        "wifi": ["192.0.2.7", "169.254.3.4", "fe80::1%wifi", "2001:db8::7"],
        "unplugged": ["192.0.2.99"],
    }

    def entry(address):
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        return SimpleNamespace(family=family, address=address)

    addresses = {name: list(map(entry, each)) for name, each in interfaces.items()}
    stats = {name: SimpleNamespace(isup=name in networks) for name in interfaces}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: stats)
    monkeypatch.setattr(socket, "socket", lambda *_: mock.Mock(getsockname=lambda: (ip, 8866)))
    monkeypatch.setattr(socket, "getfqdn", str)
    monkeypatch.setattr(server.Server, "serve_forever", lambda self: None)
    monkeypatch.setattr(build, "is_current", lambda root: True)
    assert serve.teach(tmp_path, ip, None, browse=False, voila=False, rest=[]) == 0
    assert capsys.readouterr().out.endswith(said)
