"""The command and the cache, with one small kernel in place of the pipeline's. tests/node has the rest."""

import json
import os
import re
import subprocess
import sys

import pytest

from onboard.cli.compile import SERVICE_CACHE
from tests.conftest import ROOT

SCRIPT = """
import json, multiprocessing, os, sys, types
import numba
from onboard.cli.main import main
from onboard.cli.terminal import show_notes
from onboard.geometry.vector import dot

def part():
    assert dot((1.0, 2.0, 3.0), (1.0, 1.0, 1.0)) == 6

sys.modules["onboard.lab.compiling"] = types.SimpleNamespace(PARTS=[part])
multiprocessing.set_start_method("fork")
numba.njit(lambda: 0)()  # The compiler is slow to set itself up.
os.dup2(1, 2)
for line in sys.stdin:  # Each job has a fresh process, but for the imports.
    numba.config.CACHE_DIR, *arguments = json.loads(line)
    os.environ["NUMBA_CACHE_DIR"], sys.argv[1:] = numba.config.CACHE_DIR, arguments
    if not os.fork():
        sys.exit(main() if arguments else (show_notes(), part())[1])
    print("exit", os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.fixture(scope="module")
def run():
    """Gives all that the command printed, and its status. Without arguments it calls the kernel, as a start would."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=ROOT, **pipes) as server:

        def run(cache, *arguments):
            print(json.dumps([str(each) for each in (cache, *arguments)]), file=server.stdin)
            said = ""
            while not (line := server.stdout.readline() or "exit lost").startswith("exit "):
                said += line
            return said + line.strip()

        yield run


def test_a_start_after_the_command_is_silent_and_what_earlier_sources_left_is_gone(run, tmp_path):
    assert run(tmp_path, "compile", "--cache", tmp_path).endswith("exit 0")
    (folder,) = tmp_path.iterdir()
    kept = {*folder.iterdir(), folder / "notes.txt"}
    for name in ("vector.dot_0123456789-36.py311.nbi", "gone.old_abcdef0123-7.py311.1.nbc", "notes.txt"):
        (folder / name).write_text("")
    assert f"kept in {folder}" in run(tmp_path, "compile") and set(folder.iterdir()) == kept
    assert run(tmp_path) == "exit 0"


def test_a_start_without_it_says_so_once_and_keeps_the_result(run, tmp_path):
    note, status = run(tmp_path).split("\n")
    assert note.startswith("note: Compiling") and "not been done here" in note and status == "exit 0"
    assert f"`v2x-onboard compile --cache {tmp_path}`" in note
    assert run(tmp_path) == "exit 0"


@pytest.mark.parametrize("key", ["release", "processor"])
def test_a_start_with_a_stale_cache_says_what_changed(run, tmp_path, key):
    run(tmp_path, "compile")
    (label,) = tmp_path.glob("*/*.json")
    label.write_text(json.dumps((ours := json.loads(label.read_text())) | {key: "another"}))
    next(tmp_path.glob("*/*.nbi")).unlink()
    assert f"the cache is for another, and this is {ours[key]}." in run(tmp_path)


@pytest.mark.parametrize(("suffix", "share"), [("nbi", 0.0), ("nbc", 0.6)])
def test_a_file_that_a_power_cut_left_short_is_made_anew(run, tmp_path, suffix, share):
    run(tmp_path)
    (path,) = tmp_path.glob(f"*/*.{suffix}")
    os.truncate(path, int(share * path.stat().st_size))
    assert re.fullmatch("note: Compiling.*\nexit 0", run(tmp_path)) and run(tmp_path) == "exit 0"


def test_a_cache_that_takes_no_file_costs_a_start_only_time_and_fails_the_command(run, tmp_path):
    run(tmp_path)
    (path,) = tmp_path.glob("*/*.nbc")
    path.unlink()
    path.mkdir()
    assert run(tmp_path).endswith("\nexit 0")
    assert re.search("error: the result was not kept in .*\nexit 1", run(tmp_path, "compile"))


def test_a_folder_that_cannot_be_made(run, tmp_path):
    (tmp_path / "file").write_text("")
    assert re.fullmatch(
        "error: the folder .* cannot be made.*\nexit 2", run("", "compile", "--cache", tmp_path / "file")
    )


def test_the_unit_and_the_manual_name_the_same_folder():
    assert f"NUMBA_CACHE_DIR={SERVICE_CACHE}\n" in (ROOT / "systemd/v2x-onboard.service").read_text()
    assert f"v2x-onboard compile --cache {SERVICE_CACHE}\n" in (ROOT / "docs/install.md").read_text()
