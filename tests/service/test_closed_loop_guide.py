"""docs/closed-loop.md, followed with the mock radios in a process of their own."""

import contextlib
import re
import shlex
import shutil
import socket
import subprocess
import sys
import time

import pytest

from onboard.bench.rig.player import free_address
from onboard.config.load import load_settings
from onboard.service.drivers import make_driver
from onboard.service.status.client import ask
from onboard.support.errors import OnboardError
from tests.conftest import ROOT

GUIDE, EXAMPLE = (ROOT / "docs/closed-loop.md").read_text(), ROOT / "examples/closed-loop"


def test_the_guide_quotes_the_example_s_driver_and_that_can_serve_feedback():
    assert re.search(r"```toml\n(.*?)```", GUIDE, re.S)[1] in (EXAMPLE / "south.toml").read_text()
    for name in ("south", "north"):
        make_driver(load_settings(EXAMPLE / f"{name}.toml"))


@pytest.mark.slow
@pytest.mark.live
def test_two_tripods_lock_and_learn_how_their_antennas_are_turned(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "trial")
    free = {f"127.0.0.1:4700{end}": free_address() for end in (1, 2)}
    free |= {f"127.0.0.1:470{kind}{end}": free_address(socket.SOCK_STREAM) for kind in (2, 8) for end in (1, 2)}
    for path in folder.glob("*.toml"):
        path.write_text(re.sub(r"127\.0\.0\.1:\d+", lambda found: free[found[0]], path.read_text()))
    ports = " ".join(free[f"127.0.0.1:4702{end}"].partition(":")[2] for end in (1, 2))
    steps = GUIDE[GUIDE.index("## 3.") : GUIDE.index("## 6.")].replace("mock_radios.py &", f"mock_radios.py {ports} &")
    with contextlib.ExitStack() as stack:
        for program, words, behind in re.findall(r"^(python|v2x-onboard) (?!status)([^#&\n]*)(&?)", steps, re.M):
            line = f"exec {shlex.quote(sys.executable)} {'' if program == 'python' else '-m onboard'} {words}"
            process = subprocess.Popen(line, shell=True, cwd=folder)
            stack.callback(process.wait)
            stack.callback(process.kill)
            assert behind or process.wait() == 0
        for name, askew_deg in (("south", 8), ("north", -5)):
            status = settled(load_settings(folder / f"{name}.toml").status)
            assert status["radio"]["learned"]["panel_0_mount_deg"]["value"][2] == pytest.approx(askew_deg, abs=1.5)
            assert status["beams"][0]["power_dbm"] < 10 and status["diagnosis"] is None


def settled(address):
    deadline_s = time.monotonic() + 300  # enough to compile
    while time.monotonic() < deadline_s:
        with contextlib.suppress(OnboardError, LookupError):
            status = ask(address)
            if status["radio"]["learned"]["panel_0_mount_deg"]["sd"][2] < 0.5 and not status["beams"][0]["limit"]:
                return status
        time.sleep(0.3)
    pytest.fail("the link never settled")
