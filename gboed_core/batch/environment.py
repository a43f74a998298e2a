"""The GBOED_* environment variables, by which the command steers a notebook's kernel.

They are read and written here alone, and docs/running.md has their table.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import loky

from gboed_core.batch import parameters


@dataclass(frozen=True)
class Settings:
    """Each field comes from the variable of its name: `root` from $GBOED_ROOT, and so on."""

    root: Path | None
    workers: int
    scheduler: str | None
    force: float | None
    publish: bool
    reproducing: bool
    plan: Path | None


def settings() -> Settings:
    """The settings now. An empty variable counts as unset."""

    def text(name: str) -> str:
        return os.environ.get(f"GBOED_{name}", "")

    return Settings(
        root=Path(text("ROOT")).resolve() if text("ROOT") else None,
        workers=parameters.count("workers", text("WORKERS") or loky.cpu_count()),
        scheduler=text("SCHEDULER") or None,
        force=float(text("FORCE")) if text("FORCE") else None,
        publish=bool(text("PUBLISH")),
        reproducing=bool(text("REPRODUCING")),
        plan=Path(text("PLAN")) if text("PLAN") else None,
    )


def export(**values: object) -> None:
    """Change fields of the settings, for this process and the kernels that it starts."""
    for name, value in values.items():
        os.environ[f"GBOED_{name.upper()}"] = "1" if value is True else str(value or "")
