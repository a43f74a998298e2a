"""A user's own model, written in torch, Pyro or NumPy."""
