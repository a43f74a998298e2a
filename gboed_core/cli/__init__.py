"""The `gboed` command. Its modules are not a supported Python interface."""
