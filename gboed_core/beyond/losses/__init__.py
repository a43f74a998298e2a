"""Losses from outside the paper, and the calibration of a loss's learning rate."""
