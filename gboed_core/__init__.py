"""Robust experimental design by the Gibbs expected information gain.

A companion to Barlas, Sloman and Kaski, "Robust Experimental Design via Generalised Bayesian
Inference" (arXiv:2511.07671). The names in `__all__` are the supported interface.
"""

from gboed_core import _moved
from gboed_core.beliefs import Gaussian
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses.density_scores import DensityPower, OutlierMixture
from gboed_core.beyond.losses.outliers import UnknownOutliers
from gboed_core.eig import LowESSWarning, NestedMonteCarlo, bayesian_eig, gibbs_eig
from gboed_core.experiment.ask_tell import Experiment
from gboed_core.experiment.diagnostics import ConvergenceWarning, DiscountWarning, NoiseWarning
from gboed_core.experiment.models.curve import CurveModel
from gboed_core.experiment.models.custom import CustomModel, PyroModel
from gboed_core.io.observations import read_observations
from gboed_core.losses import Loss, NegativeLogLikelihood, ScoreMatching, WeightedScoreMatching
from gboed_core.models import LinearRegression, LocationFinding, Pharmacokinetics
from gboed_core.schedules import ExponentialDecay, LinearDecay
from gboed_core.spaces import Box, Candidates

__version__ = "0.3.0"

__all__ = [
    "Box",
    "Candidates",
    "ConvergenceWarning",
    "CurveModel",
    "CustomModel",
    "DensityPower",
    "DiscountWarning",
    "Experiment",
    "ExponentialDecay",
    "Gaussian",
    "LinearDecay",
    "LinearRegression",
    "LocationFinding",
    "Loss",
    "LowESSWarning",
    "NegativeLogLikelihood",
    "NestedMonteCarlo",
    "NoiseWarning",
    "OutlierMixture",
    "Pharmacokinetics",
    "PyroModel",
    "Quadrature",
    "ScoreMatching",
    "UnknownOutliers",
    "WeightedScoreMatching",
    "bayesian_eig",
    "gibbs_eig",
    "read_observations",
]

_moved.install()
