"""Ask and tell: a user's models, data files, summaries, plots and saved file."""

from gboed_core.experiment.ask_tell import DiscountWarning, Experiment

__all__ = ["DiscountWarning", "Experiment"]
