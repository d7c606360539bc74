"""The real release 0.2.0, installed from this repository's history."""

import contextlib
import json
import os
import subprocess
import sys

import pytest

from tests.conftest import ROOT

COMMIT = "8f39121"


@contextlib.contextmanager
def running(script, request, tmp_path_factory):
    """A process in which it runs the script, whose first line out is the version."""
    command, site = [sys.executable, "-P", ROOT / script], _installed(request, tmp_path_factory)
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | {"PYTHONPATH": site}
    ) as process:
        assert json.loads(process.stdout.readline()) == "0.2.0"
        yield process


def _installed(request, tmp_path_factory):
    """It is installed in pytest's cache, where its compiled kernels last from one run to the next."""
    try:
        found = subprocess.run(["git", "rev-parse", "--verify", f"{COMMIT}^{{commit}}"], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        found = None
    if not found or found.returncode:
        pytest.skip(f"release 0.2.0 is installed from git, and this copy lacks git or commit {COMMIT}")
    cache = getattr(request.config, "cache", None)
    site = (cache.mkdir("releases") if cache else tmp_path_factory.mktemp("releases")) / COMMIT
    if not site.is_dir():
        draft, url = site.with_suffix(f".{os.getpid()}"), f"git+{ROOT.as_uri()}@{found.stdout.decode().strip()}"
        install = "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-compile", "--target", draft, url
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
        draft.rename(site)
    return site
