"""Each supported name is documented in NumPy's style, and its examples run."""

import doctest
import inspect
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from sphinx.ext.napoleon import NumpyDocstring

import gboed_core
from gboed_core.site import build, reference

NAMES = reference.names()


def arguments(thing):
    if thing.__name__ in reference.RESULTS:
        return [name for name in inspect.get_annotations(thing) if not name.startswith("_")]
    if inspect.isclass(thing) and issubclass(thing, Warning):
        return []
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def refuses_input(thing):
    """Does its own code, or that which builds it, raise an error or check an argument?"""
    builders = [inspect.unwrap(getattr(thing, x, None)) for x in ("__init__", "__post_init__")]
    ours = [x for x in builders if inspect.isfunction(x) and x.__code__.co_filename.endswith(".py")]
    code = "".join(map(inspect.getsource, ours if inspect.isclass(thing) else [thing]))
    return bool(re.search(r"^ +raise \w+[(\n]|\bchecks\.[a-z]", code, re.MULTILINE))


def gaps(thing, used_in_example=False):
    """What the docstring of a class, function or method lacks, as Sphinx reads it."""
    text = str(NumpyDocstring(inspect.cleandoc(thing.__doc__ or "")))
    found = [] if re.match(r"[^:.\s]", text) else ["a summary"]
    if not callable(thing):  # A property needs no more.
        return found
    pattern = (
        r"^\.\. attribute:: (.*)" if thing.__name__ in reference.RESULTS else r"^:param (.*?): +\S"
    )
    described = re.findall(r"\w+", " ".join(re.findall(pattern, text, re.MULTILINE)))
    if described != arguments(thing):
        found.append(f"the arguments {arguments(thing)}, in that order")
    returns = not inspect.isclass(thing) and str(thing.__annotations__.get("return")) != "None"
    if returns and not re.search(r"^:(returns|Yields): +\S", text, re.MULTILINE):
        found.append("its result")
    if refuses_input(thing) and not re.search(r"^:raises \S+: +\S", text, re.MULTILINE):
        found.append("its errors")
    if not used_in_example and not re.search(r"rubric:: Examples\n.*>>> ", text, re.DOTALL):
        found.append("an example")
    return found


def run_examples(thing):
    """The report of each example that fails or warns. Rounding is left to the example."""
    scope, said = {"gb": gboed_core, "np": np, "torch": torch}, []
    test = doctest.DocTestParser().get_doctest(thing.__doc__ or "", scope, repr(thing), None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        runner.run(test, out=said.append)
    plt.close("all")
    return "".join(said)


def test_each_supported_name_is_under_one_topic():
    assert sorted(x for x in reference.names() if "." not in x) == sorted(gboed_core.__all__)


@pytest.mark.parametrize("name", NAMES)
def test_the_arguments_result_errors_and_an_example_are_documented(name):
    """A method needs no example of its own if that of its class calls it."""
    owner = reference.find(name)
    found = {name: gaps(owner)}
    for member in reference.members(owner):
        used = re.search(rf"^ *(>>>|\.\.\.) .*\b{member}\(", owner.__doc__ or "", re.MULTILINE)
        found[member] = gaps(getattr(owner, member), used)
    assert not {name: lacking for name, lacking in found.items() if lacking}


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run_and_leave_no_file(name, project, monkeypatch):
    monkeypatch.chdir(project)
    owner, before = reference.find(name), set(project.rglob("*"))
    things = [owner, *(getattr(owner, member) for member in reference.members(owner))]
    if report := "".join(map(run_examples, things)):
        pytest.fail(report, pytrace=False)
    assert set(project.rglob("*")) == before


def test_each_kind_of_gap_and_a_wrong_example_are_seen():
    def halve(x) -> float:
        """Halve a number.

        Parameters
        ----------
        x : float
            The number.

        Returns
        -------
        float
            Its half.

        Raises
        ------
        ValueError
            If it is zero.

        Examples
        --------
        >>> 3 / 2
        1.5
        """
        if not x:
            raise ValueError("zero")
        return x / 2

    whole = halve.__doc__
    assert not gaps(halve) and not run_examples(halve)
    for old, new, lacking in [
        ("Halve a number.", "", "a summary"),
        ("x : float", "y : float", "the arguments ['x'], in that order"),
        ("The number.", "", "the arguments ['x'], in that order"),
        ("Returns", "Warning", "its result"),
        ("Raises", "Notes", "its errors"),
        (">>> ", "", "an example"),
    ]:
        halve.__doc__ = whole.replace(old, new)
        assert gaps(halve) == [lacking]
    halve.__doc__ = whole.replace("1.5", "1.6")
    assert "1.6" in run_examples(halve)


def test_the_page_builds_with_no_warning_no_internal_method_and_no_memory_address(project):
    assert build.build(project) == []
    page = (build.folder(project) / "api.html").read_text(encoding="utf-8")
    expected = set()
    for name in reference.names():
        expected |= {name, *(f"{name}.{x}" for x in reference.members(reference.find(name)))}
    assert set(re.findall(r'id="gboed_core\.([\w.]+)"', page)) == expected
    assert {"Loss.__call__", "Comparison.summary", "Experiment.ask"} <= expected
    assert not {"Comparison.of", "Model.select", "ScoreMatching.width"} & expected
    assert not re.search(r"0x[0-9a-f]{6}|object at|object object", re.sub("<[^>]*>", "", page))
