"""The sliders of notebooks/explore. Make one, and let a cell display it."""

from collections.abc import Sequence

from gboed_core import checks
from gboed_core.explore import front_end
from gboed_core.explore.eig_curves import EIGCurves
from gboed_core.explore.omega_and_c import OmegaAndC
from gboed_core.explore.one_outlier import OneOutlier
from gboed_core.explore.step_through import StepThrough

__all__ = ["EIGCurves", "OmegaAndC", "OneOutlier", "StepThrough", "embed"]

EXPLORERS = {each.name: each for each in (EIGCurves, OneOutlier, StepThrough, OmegaAndC)}


def embed(
    name: str,
    preset: str | None = None,
    *,
    controls: Sequence[str] | None = None,
    panels: Sequence[int] | None = None,
    root: str | None = None,
    readout: bool = True,
    **values: object,
) -> str:
    """HTML that shows a live explorer inside any page. It needs no other file and no Python.

    Several may share a page, and none reads or changes the page's address. For example,
    `embed("eig_curves", controls=["omega", "c"], panels=[1], root="", overlay=False)`.

    Parameters
    ----------
    name
        One of `EXPLORERS`.
    preset, controls, panels, **values
        Where it starts and what it shows, as for `Explorer`.
    root
        The path from the page to the top of the site, such as "" or "../../". If it is given,
        the explorer links to its own page there, at the reader's present settings.
    readout
        Whether to show the formula, the numbers and the notes under the picture.
    """
    checks.one_of("explorer", name, *EXPLORERS)
    spec = EXPLORERS[name](preset, controls=controls, panels=panels, **values).spec(trim=True)
    spec["whole"] = None if root is None else f"{root}{name}.html"
    return front_end.html(name, spec | {"lesson": None, "readout": readout}, embedded=True)
