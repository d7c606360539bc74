"""Runs a command in a process of its own, forked from one that has done nothing but load the libraries.

That spares each command a second. The tests marked `live` start theirs afresh, as a user does.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

LIBRARIES = ["onboard.cli.main", "onboard.replay.session", "onboard.sim.drive", "numba.np.arraymath", __name__]
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(LIBRARIES)


def _become(arguments, environment, paths):
    from onboard.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for stream, path in zip((sys.stdout, sys.stderr), paths, strict=True):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), stream.fileno())
    multiprocessing.set_start_method(None, force=True)
    sys.argv[1:] = arguments
    main()


def run_forked(arguments, timeout):
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "stdout"), Path(folder, "stderr")
        process = _forks.Process(target=_become, args=(arguments, dict(os.environ), paths))
        process.start()
        try:
            process.join(timeout)
            if process.exitcode is None:
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in paths))
