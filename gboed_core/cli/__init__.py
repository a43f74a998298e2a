"""The `gboed` command: arguments and messages. It is not a supported Python interface."""
