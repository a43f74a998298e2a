"""The pins suit every supported Python, as far as the installed packages' metadata can tell."""

from importlib.metadata import distributions

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from toys import ROOT

MINORS = ("3.11", "3.12", "3.13", "3.14")
SYSTEMS = {"linux": "Linux", "darwin": "Darwin"}
CUDA = ("nvidia-", "cuda-", "triton")  # these depend on the build of torch, which chooses them
LINES = (ROOT / "requirements.txt").read_text().splitlines()
PINS = [Requirement(line) for line in LINES if line and not line.startswith("#")]


def applying(requirements, minor, system):
    where = {"python_version": minor, "python_full_version": f"{minor}.0", "extra": ""}
    where |= {"sys_platform": system, "platform_system": SYSTEMS[system]}
    return {
        canonicalize_name(each.name): each.specifier
        for each in requirements
        if not each.marker or each.marker.evaluate(where)
    }


def faults(packages):
    """`packages` maps a name and version to its Requires-Python and its requirements."""
    found = set()
    for minor in MINORS:
        for system in SYSTEMS:
            pins = {n: str(s).removeprefix("==") for n, s in applying(PINS, minor, system).items()}
            for name, version in packages.keys() & pins.items():
                pythons, needs = packages[name, version]
                if not all(f"{minor}.{patch}" in pythons for patch in range(20)):
                    found.add(f"{name} excludes part of Python {minor}")
                for need, versions in applying(needs, minor, system).items():
                    if not need.startswith(CUDA) and not (need in pins and pins[need] in versions):
                        found.add(f"{name} needs a pin of {need}{versions} on Python {minor}")
    return found


def test_the_pins_admit_every_supported_python_and_cover_its_needs():
    packages = {
        (canonicalize_name(each.name), each.version.partition("+")[0]): (
            SpecifierSet(each.metadata.get("Requires-Python") or ""),
            [Requirement(text) for text in each.requires or []],
        )
        for each in distributions()
    }
    assert not faults(packages)


def test_an_excluded_python_and_a_missing_pin_are_seen():
    torch = ("torch", str(applying(PINS, "3.11", "linux")["torch"]).removeprefix("=="))
    needs = [Requirement('absent; python_version == "3.12"'), Requirement("numpy")]
    assert faults({torch: (SpecifierSet(">=3.11.5,!=3.14.1"), needs)}) == {
        "torch excludes part of Python 3.11",
        "torch excludes part of Python 3.14",
        "torch needs a pin of absent on Python 3.12",
    }
