"""Ask and tell: a user's experiment, with its summaries, diagnostics, plots and saved file."""

from gboed_core.experiment.ask_tell import Experiment
from gboed_core.experiment.diagnostics import DiscountWarning

__all__ = ["DiscountWarning", "Experiment"]
