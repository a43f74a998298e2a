"""Named settings of an explorer's controls."""

from typing import Any

from gboed_core import checks

FORMER_NAMES = {
    "When to draw blood": "Blood sampling times",
    "A narrow bump": "A narrow kernel",
    "A sound reading": "An inlier",
    "Doubt everything": "A tempered likelihood",
    "The bump's width": "The kernel's width",
    "Four good readings": "Four inliers",
    "A poor prior": "Prior-data conflict",
    "Outlier or discovery?": "Outlier or wrong prior?",
    "Learns and resists": "A moderate learning rate",
    "The paper's blood samples": "The paper's pharmacokinetic setting",
}


class Presets(dict[str, dict[str, Any]]):
    """Each preset's changes to the defaults. A name from an earlier release is found too."""

    def __missing__(self, name: str) -> dict[str, Any]:
        if FORMER_NAMES.get(name) not in self:
            checks.one_of("preset", name, *self)
        return self[FORMER_NAMES[name]]
