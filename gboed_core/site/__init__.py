"""The static site: the stored notebooks, the docs and the sliders, and a server for a class."""
