"""The sliders of notebooks/explore. Make one, and let a cell display it."""

from gboed_core.explore.eig_curves import EIGCurves
from gboed_core.explore.omega_and_c import OmegaAndC
from gboed_core.explore.one_outlier import OneOutlier
from gboed_core.explore.step_through import StepThrough

__all__ = ["EIGCurves", "OmegaAndC", "OneOutlier", "StepThrough"]

EXPLORERS = {each.name: each for each in (EIGCurves, OneOutlier, StepThrough, OmegaAndC)}
