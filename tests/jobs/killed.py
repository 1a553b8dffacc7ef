"""Twenty runs, each killed by SIGKILL: half at some time, half at some point of a write."""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import time
from pathlib import Path


def victim(path, moment):
    import scfe_dolfinx as scfe
    from scfe_dolfinx.io import checkpoint

    def kill():
        os.kill(os.getpid(), signal.SIGKILL)

    checkpoint._TIME_SHARE = 1e9  # Write after every step.
    problem = scfe.examples.karhunen_loeve(3)
    calls = itertools.count()

    def during_write(frame, event, _):
        if event == "call" and frame.f_code.co_name == "write_array" and next(calls) == 7 * moment:
            kill()

    def begin(record):
        if record.step == 0 and moment % 2:
            sys.setprofile(during_write)
        elif record.step == 0:
            threading.Timer(0.02 * moment, kill).start()

    scfe.solve(problem, rtol=2e-3, checkpoint=path, callback=begin)
    time.sleep(60)


if __name__ == "__main__":
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["scipy.stats", "scipy.spatial", "ufl", "basix.ufl", "ffcx"])
    for moment in range(20):
        folder = Path(sys.argv[1]) / f"{moment:02}"
        folder.mkdir()
        process = context.Process(target=victim, args=(folder / "state.npz", moment))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL, process.exitcode
