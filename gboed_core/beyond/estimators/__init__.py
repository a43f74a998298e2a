"""Estimators of the information in a design, beside the paper's nested Monte Carlo."""
