"""A sentence is shown as true only if its conditions hold."""

import numpy as np

from gboed_core.report import findings


def test_false_and_untestable_sentences_are_marked(monkeypatch):
    shown = []
    monkeypatch.setattr(findings, "display", lambda data, raw: shown.append(data["text/plain"]))
    with findings.findings() as say:
        say("a", True, np.arange(3) >= 0)
        say("b", True, np.arange(3) > 0)
        say("c", [])
        say("d", np.nan < 1)
        say("e", {}["no such run"])
    lines = shown[0].splitlines()
    assert [findings.UNTRUE in line for line in lines[:4]] == [False, True, True, True]
    assert lines[0] == "- a" and findings.UNTESTED in lines[4] and "no such run" in lines[4]
