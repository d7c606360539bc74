import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from onboard.config.setup import load_setup
from onboard.node.node import Node
from onboard.service.notify import Notifier
from tests.conftest import ROOT


@pytest.fixture
def units(tmp_path):
    """With our command in place of the installed one."""
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    for unit in (ROOT / "systemd").glob("*.service"):
        text = unit.read_text().replace("/opt/v2x-onboard/bin", str(Path(sys.executable).parent))
        (tmp_path / unit.name).write_text(text)
    return tmp_path


def analyse(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


def test_the_units_verify(units):
    done = analyse("verify", *units.iterdir())
    assert done.returncode == 0 and "v2x-onboard" not in done.stderr, done.stderr


def test_the_service_is_hardened(units):
    done = analyse("security", "--offline=true", units / "v2x-onboard.service")
    assert float(re.search(r"exposure level.*: (\d+\.\d)", done.stdout)[1]) <= 3


def test_the_example_settings_make_a_node():
    assert Node(load_setup(ROOT / "systemd" / "vehicle.toml", with_keys=False)).name == "car-1"


def test_notifications_reach_a_socket_in_the_file_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        Notifier().status("a peer named x\nREADY=1")
        assert systemd.recv(100) == b"STATUS=a peer named x\\nREADY=1"
