"""Ask and tell: a user's models, data files, summaries, plots and saved file."""

from gboed_core.experiment.ask_tell import Experiment
from gboed_core.experiment.verdicts import DiscountWarning

__all__ = ["DiscountWarning", "Experiment"]
