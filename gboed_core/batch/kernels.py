"""Start a notebook's kernel in this environment's Python: on Linux, as a fork of `template`."""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

import psutil
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from jupyter_client.provisioning import LocalProvisioner

FORKS = sys.platform == "linux"
"""Windows cannot fork, and macOS's own libraries do not survive it."""

READ_AT_IMPORT = ("PYTHON", "OMP_", "MKL_", "OPENBLAS_", "MPL", "MATPLOTLIB")
"""A template serves the kernels that agree with it on the variables that begin so."""

_ASKING = threading.Lock()


class OwnKernel(AsyncKernelManager):
    """Ignores registered kernels, since a `python3` among them may be another environment's."""

    def __init__(self, **options: Any):
        super().__init__(**options | {"kernel_spec_manager": KernelSpecManager(kernel_dirs=[])})

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        options["extra_arguments"] = [*options.get("extra_arguments", []), "--log-level=CRITICAL"]
        if FORKS:
            self.provisioner = _Forking(kernel_spec=self.kernel_spec, parent=self)
        await super().start_kernel(**options)


class _Forking(LocalProvisioner):
    async def launch_kernel(self, cmd: list[str], **options: Any) -> Any:
        if "ipykernel_launcher" not in cmd:
            return await super().launch_kernel(cmd, **options)
        request = {
            "arguments": cmd[cmd.index("ipykernel_launcher") + 1 :],
            "cwd": os.path.abspath(options.get("cwd") or "."),
            "env": dict(options["env"]),
        }
        fixed = frozenset(item for item in os.environ.items() if item[0].startswith(READ_AT_IMPORT))
        with _ASKING:
            template, answers = _template(fixed)
            try:
                print(json.dumps(request), file=template.stdin, flush=True)
                self.pid = self.pgid = int(answers.readline())  # type: ignore[assignment]
            except (BrokenPipeError, ValueError):  # it has died: this kernel starts unaided
                _template.cache_clear()
                return await super().launch_kernel(cmd, **options)
        self.process = _Forked(self.pid)  # type: ignore[assignment, arg-type]
        return self.connection_info


@cache
def _template(variables: frozenset[tuple[str, str]]) -> tuple[subprocess.Popen[str], IO[str]]:
    """The template for these variables, and its answers. It lasts as long as this process."""
    ours, theirs = os.pipe()
    script = Path(__file__).resolve().with_name("template.py")
    process = subprocess.Popen(
        [sys.executable, script, str(theirs)],
        stdin=subprocess.PIPE,
        cwd=script.parent,  # which holds no matplotlibrc
        pass_fds=[theirs],
        start_new_session=True,
        text=True,
    )
    os.close(theirs)
    return process, open(ours)


class _Forked:
    """As much of Popen as the provisioner uses, for a process that is not our child."""

    stdin = stdout = stderr = None

    def __init__(self, pid: int):
        try:
            self._process = psutil.Process(pid)
        except psutil.NoSuchProcess:
            raise RuntimeError("it ended at once") from None

    def poll(self) -> int | None:
        with suppress(psutil.NoSuchProcess):
            if self._process.is_running() and self._process.status() != psutil.STATUS_ZOMBIE:
                return None
        return 0

    def wait(self) -> int:
        return 0  # called only once `poll` has seen the end

    def send_signal(self, number: int) -> None:
        with suppress(psutil.NoSuchProcess):
            self._process.send_signal(number)
