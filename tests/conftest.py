import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.commands import run_forked

gc.set_threshold(100_000)  # as the command does
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
_markers = []  # of the test that is running


@pytest.fixture(scope="session")
def shared():
    """The folder of real drives and format samples beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "drives").is_dir():
        pytest.skip("the real drives are other people's data, expected in ../shared: see docs/performance.md")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Runs the command in a process of its own."""

    def run(*arguments, timeout=300, **options):
        arguments = list(map(str, arguments))
        if not options and "live" not in _markers:
            return run_forked(arguments, timeout)
        command = [sys.executable, "-m", "onboard", *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)

    return run


def pytest_runtest_setup(item):
    _markers[:] = [marker.name for marker in item.iter_markers()]


def pytest_collection_finish():
    gc.freeze()
