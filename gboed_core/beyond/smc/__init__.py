"""The exact Gibbs posterior, by sequential Monte Carlo."""
