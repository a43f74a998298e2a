"""The commands that build and serve pages: site, teach, lab and tabulate."""

import os
import runpy
import sys
import threading
import webbrowser
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch

from gboed_core.explore import one_outlier, runs, stored
from gboed_core.site import build, server

VOILA = [
    "--strip_sources=True",
    # A page that vanishes without a word would otherwise keep its kernel for good.
    "--MappingKernelManager.cull_idle_timeout=60",
    "--MappingKernelManager.cull_interval=15",
]


def site(root: Path) -> int:
    faults = build.build(root)
    if faults:
        raise RuntimeError("\n".join(["the site has faults:", *faults]))
    if build.font() is None:
        print(
            "Formulas will use each reader's own fonts. For the site to carry one, "
            "install Latin Modern Math, as by apt install fonts-lmodern."
        )
    print(f"Open {build.folder(root) / 'index.html'}")
    return 0


def teach(root: Path, ip: str, port: int | None, browse: bool, voila: bool, rest: list[str]) -> int:
    if voila or rest or not build.can_build():
        if not voila:
            why = (
                f"only it knows {rest[0].partition('=')[0]}"
                if rest
                else "the extra `site` is missing"
            )
            print(f"Serving through Voilà, with a kernel for each page, since {why}.")
        options = [f"--port={port}"] * (port is not None) + ["--no-browser"] * (not browse)
        given = {each.partition("=")[0] for each in rest}  # Voilà refuses an option given twice.
        options += [
            each for each in (f"--Voila.ip={ip}", *VOILA) if each.split("=")[0] not in given
        ]
        return jupyter("voila", [str(root / "notebooks" / "explore"), *options, *rest])
    if not build.is_current(root):
        print("Building the site, which takes about half a minute.")
        for fault in build.build(root):  # A broken link is no reason to cancel a class.
            print(f"warning: {fault}", file=sys.stderr)
    torch.set_num_threads(1)  # On arrays this small, a second thread only adds delay.
    with server.listen(build.folder(root), ip, server.PORT if port is None else port) as running:
        print(f"The sliders are at {running.url} until you press Ctrl-C.")
        if running.class_urls:
            print(f"From other machines, use {' or '.join(running.class_urls)}")
        elif running.class_urls is not None:
            print("No other machine can connect yet, since this one is on no network.")
        sys.stdout.flush()
        if browse:
            threading.Thread(target=webbrowser.open, args=[running.url], daemon=True).start()
        with suppress(KeyboardInterrupt):
            running.serve_forever()
    return 0


def lab(root: Path, ip: str, rest: list[str]) -> int:
    start = "--LabApp.default_url=/lab/tree/notebooks/00_start_here.ipynb"
    return jupyter("jupyterlab", [f"--ip={ip}", f"--ServerApp.root_dir={root}", start, *rest])


def jupyter(module: str, arguments: Sequence[str]) -> int:
    """Run a Jupyter server in this very process, so that Ctrl-C and SIGTERM reach it."""
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"  # this environment's kernel, not a stale one
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__", alter_sys=True)
    return 0


def tabulate() -> int:
    torch.set_num_threads(1)
    for name, make in (("one_outlier", one_outlier.tabulate), ("step_through", runs.tabulate)):
        print(f"Wrote {stored.write(name, make())}")
    return 0
