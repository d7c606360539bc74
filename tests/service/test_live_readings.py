"""A real daemon, as a roadside unit, between a radio and a peer that this process plays over loopback."""

import contextlib
import json
import random
import select
import socket
import subprocess
import sys
import time
import urllib.request

import pytest

from onboard.api import Node, load_setup
from onboard.bench.rig.player import free_address, udp_socket
from onboard.config.calibration_file import load_calibration
from onboard.node.warmup import warm_up
from onboard.replay.recorded import RecordedDrive
from tests.peers.old_node import advance

pytestmark = pytest.mark.live
SITE = '[roadside]\nlat_deg = {}\nlon_deg = 9\nheight_m = 100\nheading_deg = 0\n[node]\nname = "{}"\n'.format


class Mast:
    """The peer is due north, and the radio's antenna is turned so that it hears it 3 deg to the left."""

    def __init__(self, stack, folder, feedback, timed):
        self.radio, self.link = stack.enter_context(udp_socket()), stack.enter_context(udp_socket())
        self.listen, self.status, self.timed = free_address(), free_address(socket.SOCK_STREAM), timed
        self.commands, self.dice = [], random.Random(0)
        (folder / "peer.toml").write_text(SITE(45.0004, "peer"))
        (folder / "mast.toml").write_text(
            f'{SITE(45, "mast")}clock_synchronised = true\ncalibration_file = "calibration.json"\n'
            f'[link.udp]\nlisten = "{self.listen}"\nsend_to = ["127.0.0.1:{self.link.getsockname()[1]}"]\n'
            f'[beam]\nfeedback = "{feedback}"\n[beam.driver]\naddress = "127.0.0.1:{self.radio.getsockname()[1]}"\n'
            f'[record]\ndirectory = "recording"\n[status]\nlisten = "{self.status}"\n'
        )
        warm_up(setup := load_setup(folder / "peer.toml"))
        self.peer = Node(setup, session=1)
        self.process = subprocess.Popen([sys.executable, "-m", "onboard", "run", "--config", folder / "mast.toml"])
        stack.callback(self.process.wait)
        stack.callback(self.process.kill)

    def run(self, seconds):
        host, _, port = self.listen.partition(":")
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s:
            if (step := advance(self.peer, time.time(), [])) and step.datagram:
                self.link.sendto(step.datagram, (host, int(port)))
            if select.select([self.radio], [], [], 0.002)[0]:
                self._answer(*self.radio.recvfrom(4096))

    def until(self, condition):
        """Returns /status."""
        deadline_s = time.monotonic() + 120  # enough to compile
        while time.monotonic() < deadline_s and self.process.poll() is None:
            self.run(0.5)
            with (
                contextlib.suppress(OSError),
                urllib.request.urlopen(f"http://{self.status}/status", timeout=0.2) as page,
            ):
                if condition(status := json.load(page)):
                    return status
        pytest.fail("the daemon ended, or never got there")

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0

    def _answer(self, text, sender):
        self.commands.append(command := json.loads(text))
        if command["state"] != "off":
            reply = {"peer": command["peer"], "snr_db": self._level_db(command)}
            if self.timed:
                reply |= {
                    "command_s": command["time_s"],
                    "probes_db": [*map(self._level_db, command.get("probes", ()))],
                }
            for data in (json.dumps(reply).encode(), b"junk", b'{"peer": "nobody", "command_s": 1, "snr_db": 1}'):
                self.radio.sendto(data, sender)

    def _level_db(self, beam):
        off_az, off_el = (beam["azimuth_deg"] - 3) / beam["width_az_deg"], beam["elevation_deg"] / beam["width_el_deg"]
        return 20 - min(12 * (off_az**2 + off_el**2), 25) + self.dice.gauss(0, 0.5)


def assert_replays_exactly(folder):
    drive, readings = RecordedDrive(folder / "recording"), []
    assert sum(len(step.commands) for step in drive.steps(print, readings.append)) > 10
    assert "the last bit" in drive.notes[0] and {each.peer for each in readings} == {"peer"}
    return readings


def test_readings_steer_a_daemon_which_records_them_and_saves_what_they_taught(tmp_path):
    with contextlib.ExitStack() as stack:
        mast = Mast(stack, tmp_path, "probes", timed=True)
        status = mast.until(lambda status: status["radio"]["learned"] and status["beams"])
        mast.stop()
    assert status["beams"][0]["azimuth_deg"] == pytest.approx(3, abs=1)
    assert {"radio.refused.unreadable", "radio.refused.no_link"} <= set(status["counters"])
    assert any(reading.probes_db for reading in assert_replays_exactly(tmp_path))
    calibration, _ = load_calibration(load_setup(tmp_path / "mast.toml"))
    assert abs(calibration["antenna_mount_deg"].value[2]) == pytest.approx(3, abs=1)


def test_with_no_feedback_an_old_radio_s_replies_are_only_shown_and_recorded(tmp_path):
    with contextlib.ExitStack() as stack:
        mast = Mast(stack, tmp_path, "none", timed=False)
        status = mast.until(
            lambda status: len(mast.commands) > 20 and any(b["measured_snr_db"] for b in status["beams"])
        )
        mast.stop()
    assert status["beams"][0]["azimuth_deg"] == pytest.approx(0, abs=0.01)
    assert not any("probes" in command for command in mast.commands)
    assert {reading.command_s for reading in assert_replays_exactly(tmp_path)} == {None}
