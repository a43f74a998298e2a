"""The `gboed` command: arguments and messages. It is not a supported Python interface."""

import sys

# If it finds this package, jsonschema spends seconds on a grammar that notebooks never use.
sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
