"""Searches for one design, or for a batch of them."""
