"""The jobs whose runs are committed, and the settings that each of them resolves to.

Run as a script, this rewrites tests/data/committed_settings.json, whose diff then shows all that
has changed. Do that after committing new runs. After a change that alters no result, such as the
renaming of a class or a field, add `--same-results`, so that the stored runs keep their keys.
"""

import json
import sys
from functools import cache
from itertools import product

import numpy as np
from toys import ROOT

from gboed_core.batch.store import HEADER, Store
from gboed_core.paper.choices import Choice
from gboed_core.paper.exact_protocol import ABLATIONS, METHODS, Trial
from gboed_core.paper.jobs import PROTOCOLS, Config
from gboed_core.paper.presets import fingerprints
from gboed_core.paper.race import SEARCHES, SearchTrial
from gboed_core.paper.scenarios import PROBLEMS, SCENARIOS
from gboed_core.paper.variations import CHANGES, SharedSeeds, Variation
from gboed_core.study.description import describe, digest

STORE = Store(ROOT / "results" / "runs")
RECORD = ROOT / "tests" / "data" / "committed_settings.json"
FINGERPRINTS = ROOT / "gboed_core" / "paper" / "data" / "fingerprints.txt"
TELLTALE_FIELDS = {
    "variant": Trial,
    "effort": SearchTrial,
    "later": Choice,
    "change": Variation,
    "lines": SharedSeeds,
    "acquisition": Config,
}


@cache
def jobs():
    """Each committed job with its stored key, under the name that its files begin with."""
    found = {}
    for path in sorted(STORE.folder.glob("*-000-*.npz")):
        with np.load(path) as file:
            key = json.loads(str(file[HEADER]))["key"]
        kind = next(kind for name, kind in TELLTALE_FIELDS.items() if name in key)
        given = {name: value for name, value in key.items() if name in kind.__dataclass_fields__}
        found[path.stem.rsplit("-", 2)[0]] = kind(**given), key
    return found


def references():
    """Every preset that `Preset.reference` can return."""
    losses = [{"loss": name} for name in ("prior", "nll", "sm", "imq")]
    losses += [{"loss": "imq", "b": 0.04}, {"loss": "imq", "c": 2}]
    found = [SearchTrial(name, effort, 2) for name in SEARCHES for effort in range(3)]
    for setting in product(PROBLEMS, SCENARIOS):
        found += [Trial(*setting, method) for method in METHODS + ABLATIONS]
        for loss, omega, numerics, protocol in product(
            losses, (1, 0.5), ("fast", "literal"), PROTOCOLS
        ):
            given = loss | {"omega": omega, "numerics": numerics, "protocol": protocol}
            found.append(Config(*setting, **given))
            found += [Variation(*setting, **given, change=change) for change in CHANGES]
    return dict.fromkeys(found)


def settings(job):
    return {part: describe(value) for part, value in job.resolved()._asdict().items()}


def recorded():
    record = json.loads(RECORD.read_text(encoding="utf-8"))
    return {
        name: {part: record["values"][value] for part, value in parts.items()}
        for name, parts in record["jobs"].items()
    }


if __name__ == "__main__":
    each = {name: settings(job) for name, (job, _) in jobs().items()}
    tables = {  # Many jobs share a world or a method, so each value is written once.
        "jobs": {
            name: {k: digest(v)[:8] for k, v in parts.items()} for name, parts in each.items()
        },
        "values": {digest(v)[:8]: v for parts in each.values() for v in parts.values()},
    }
    texts = [
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(table[k])}' for k in sorted(table))
        for title, table in tables.items()
    ]
    RECORD.write_text("{" + "\n},\n".join(texts) + "\n}}\n", encoding="utf-8")
    if "--same-results" in sys.argv:
        known = sorted({each for job in references() for each in fingerprints(job)})
        FINGERPRINTS.write_text("\n".join(known) + "\n", encoding="utf-8")
