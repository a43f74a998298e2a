"""Robust experimental design by the Gibbs expected information gain.

A companion to Barlas, Sloman and Kaski, "Robust Experimental Design via Generalised Bayesian
Inference" (arXiv:2511.07671). The names in `__all__` are the supported interface.
"""

from gboed_core._support import moved as _moved
from gboed_core.beliefs import Gaussian
from gboed_core.beyond.estimators.adaptive import VariationalEIG, WideProposal
from gboed_core.beyond.estimators.quadrature import Quadrature
from gboed_core.beyond.losses.calibration import calibrated
from gboed_core.beyond.losses.density_scores import DensityPower, OutlierMixture
from gboed_core.beyond.losses.outliers import UnknownOutliers
from gboed_core.beyond.smc.sampler import SMC, CheckedSMC
from gboed_core.diagnostics import EIGWarning
from gboed_core.eig import LowESSWarning, NestedMonteCarlo, bayesian_eig, gibbs_eig
from gboed_core.experiment.ask_tell import Experiment
from gboed_core.experiment.diagnostics import (
    ConvergenceWarning,
    DiscountWarning,
    InfluenceWarning,
    NoiseWarning,
    PosteriorWarning,
)
from gboed_core.experiment.models.curve import CurveModel
from gboed_core.experiment.models.custom import CustomModel, PyroModel
from gboed_core.experiment.unchanged import ModelChangedWarning
from gboed_core.io.observations import read_observations
from gboed_core.losses import Loss, NegativeLogLikelihood, ScoreMatching, WeightedScoreMatching
from gboed_core.models import LinearRegression, LocationFinding, Model, Pharmacokinetics
from gboed_core.schedules import ExponentialDecay, LinearDecay
from gboed_core.search import GridSearch, RandomSearch
from gboed_core.spaces import Box, Candidates
from gboed_core.study.comparison import compare
from gboed_core.study.faults import (
    FlippedOutcomes,
    Outliers,
    ProportionalNoise,
    ScaledNoise,
    StuckSensor,
    StudentNoise,
    WrongMean,
)
from gboed_core.study.methods import Method
from gboed_core.study.results import Comparison, UnreliableRunsWarning
from gboed_core.study.scenario import Scenario
from gboed_core.study.stored import NotStoredWarning
from gboed_core.study.world import Fault
from gboed_core.variational import Variational

__version__ = "0.4.0"

__all__ = [
    "SMC",
    "Box",
    "Candidates",
    "CheckedSMC",
    "Comparison",
    "ConvergenceWarning",
    "CurveModel",
    "CustomModel",
    "DensityPower",
    "DiscountWarning",
    "EIGWarning",
    "Experiment",
    "ExponentialDecay",
    "Fault",
    "FlippedOutcomes",
    "Gaussian",
    "GridSearch",
    "InfluenceWarning",
    "LinearDecay",
    "LinearRegression",
    "LocationFinding",
    "Loss",
    "LowESSWarning",
    "Method",
    "Model",
    "ModelChangedWarning",
    "NegativeLogLikelihood",
    "NestedMonteCarlo",
    "NoiseWarning",
    "NotStoredWarning",
    "OutlierMixture",
    "Outliers",
    "Pharmacokinetics",
    "PosteriorWarning",
    "ProportionalNoise",
    "PyroModel",
    "Quadrature",
    "RandomSearch",
    "ScaledNoise",
    "Scenario",
    "ScoreMatching",
    "StuckSensor",
    "StudentNoise",
    "UnknownOutliers",
    "UnreliableRunsWarning",
    "Variational",
    "VariationalEIG",
    "WeightedScoreMatching",
    "WideProposal",
    "WrongMean",
    "bayesian_eig",
    "calibrated",
    "compare",
    "gibbs_eig",
    "read_observations",
]

_moved.install()
