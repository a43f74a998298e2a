"""A process that imports the slow libraries once, and forks a new kernel for each request.

It computes nothing itself, so every kernel starts as clean as a new process, some seconds sooner.
A request is a line of JSON on standard input, and the answer is the kernel's process id. At the
end of its input it exits, and its kernels follow.
"""

import gc
import json
import os
import signal
import sys
from importlib import import_module

INLINE = "module://matplotlib_inline.backend_inline"
SLOW = ("ipykernel.kernelapp", "matplotlib.backends.backend_pdf", "pandas", "torch")


def serve(answers: int) -> None:
    sys.path[:] = [folder for folder in sys.path if folder != os.getcwd()]  # this script's own
    ours = {"MPLBACKEND": os.getenv("MPLBACKEND") or INLINE, "JPY_PARENT_PID": str(os.getpid())}
    os.environ.update(ours)  # matplotlib and ipykernel read these on import
    for name in SLOW:
        import_module(name)
    gc.freeze()  # the kernels' collections then skip all of the above
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # a kernel that has ended leaves no zombie
    while line := sys.stdin.readline():
        if os.fork() == 0:
            os.setsid()
            try:
                os.write(answers, b"%d\n" % os.getpid())
            except BrokenPipeError:  # the command was interrupted meanwhile
                os._exit(1)
            os.close(answers)
            request = json.loads(line)
            _become_kernel(request["arguments"], request["cwd"], request["env"] | ours)
            return
    os._exit(0)


def _become_kernel(arguments: list[str], cwd: str, env: dict[str, str]) -> None:
    import matplotlib
    import numpy
    import pandas
    import torch
    from ipykernel.kernelapp import IPKernelApp

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    # What these libraries would have settled otherwise, had they been imported in the kernel.
    numpy.random.seed()
    torch.seed()
    pandas.set_option("display.max_columns", 20)
    if os.path.isfile("matplotlibrc"):
        matplotlib.rc_file("matplotlibrc")
    sys.argv[1:] = arguments
    IPKernelApp.launch_instance()


if __name__ == "__main__":
    serve(int(sys.argv[1]))
