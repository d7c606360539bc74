"""Two daemons in processes of their own, fed in real time over ptys."""

import contextlib
import functools
import glob
import itertools
import secrets
import signal
import subprocess
import sys

import pytest

from benchmarks.mosquitto import Mosquitto, find_mosquitto
from onboard.beam.command import LinkState
from onboard.bench.rig.player import Player, timeline, udp_socket
from onboard.bench.rig.unit import Unit, start_all
from onboard.peers.keys import Keys
from onboard.replay.drive import open_drive
from onboard.replay.recorded import RecordedDrive
from onboard.sim.drive import Scenario, simulate
from onboard.sim.routes import Route

pytestmark = pytest.mark.live
AGAIN_S = 3.0


@functools.cache
def opened(home):
    return open_drive(home)


@functools.cache
def played(home, from_s):
    events = itertools.takewhile(lambda event: event.time_s < from_s + 90, opened(home).events())
    return [event for event in events if event.time_s >= from_s]


class Pair:
    def __init__(self, stack, folder, homes):
        self.folder, self.player, self.homes = folder, Player(), homes
        self.units = self.lead, self.follow = [
            stack.enter_context(contextlib.closing(Unit(self.player, home / "vehicle.toml", folder / f"live{k}")))
            for k, home in enumerate(self.homes)
        ]
        self.keys = Keys(secrets.token_bytes(32))
        for k, unit in enumerate(self.units):
            (folder / f"{k}.key").write_text(self.keys.text())
            unit.settings["link.key_file"] = str(folder / f"{k}.key")

    def over_udp(self):
        self.lead.link_to(self.follow.address)
        self.follow.link_to(self.lead.address)
        return self

    def start(self, skip_s=0.0):
        from_s = opened(self.homes[0]).can.first_s + skip_s
        streams = [played(home, from_s) for home in self.homes]
        start_all(self.player, *self.units)
        for unit, events in zip(self.units, streams, strict=True):
            self.player.follow(timeline(events, from_s - self.player.now_s(), unit.can.send, unit.gnss.write))
        assert self.tracks_within(10.0), self.lead.log.read_text()
        return self

    def recent(self, unit, seconds=0.3):
        return [command for at_s, command in unit.radio.heard[-1000:] if at_s > self.player.now_s() - seconds]

    def is_tracking(self, unit):
        return len(recent := self.recent(unit, 0.1)) > 3 and all(c.state is LinkState.TRACKING for c in recent)

    def tracks_within(self, seconds):
        return self.player.run(seconds, lambda: all(map(self.is_tracking, self.units)))

    def loses_track(self):
        return self.player.run(10.0, lambda: not any(map(self.is_tracking, self.units)))

    def assert_flowing(self, seconds=3.0):
        self.player.run(seconds)
        for unit in self.units:
            commands = self.recent(unit, seconds)
            stamps_s = [c.time_s for c in commands if c.state is LinkState.TRACKING]
            steps_s = sorted(b - a for a, b in itertools.pairwise(stamps_s))
            assert len(stamps_s) == pytest.approx(100 * seconds, rel=0.1)
            assert steps_s[0] > 0 and steps_s[-1] < 0.25
            assert all(0 < c.expires_s - c.time_s < 0.5 for c in commands)


@pytest.fixture(scope="module")
def motorway(tmp_path_factory):
    drives = simulate(Scenario(Route.MOTORWAY, duration_s=90.0, parked_s=0.0))
    return [drive.write(tmp_path_factory.mktemp(drive.name)) for drive in drives]


@pytest.fixture
def make(tmp_path, motorway):
    with contextlib.ExitStack() as stack:
        yield lambda homes=motorway: Pair(stack, tmp_path, homes)


def test_real_drives_of_2025_over_udp(make, shared):
    pair = make([shared / "drives" / f"boulder-{name}" for name in ("lead", "follow")]).over_udp().start(skip_s=70)
    pair.assert_flowing(5.0)
    assert pair.lead.radio.heard[-1][1].time_s == pytest.approx(1752003243.9 + 70, abs=20)
    assert "WATCHDOG=1" in pair.lead.notified and "STATUS=Links: follow tracking" in pair.lead.notified


@pytest.mark.skipif(not find_mosquitto(), reason="mosquitto is not installed")
def test_over_mosquitto_alone_through_a_restart_and_a_freeze(make, tmp_path):
    with contextlib.closing(Mosquitto(tmp_path)) as broker:
        pair = make()
        for unit in pair.units:
            unit.settings["link.mqtt.url"] = broker.url
        pair.start().assert_flowing()
        broker.close()
        assert pair.loses_track()
        pair.player.run(3.0)
        broker.start()
        assert pair.tracks_within(AGAIN_S)
        broker.process.send_signal(signal.SIGSTOP)
        assert pair.loses_track()
        pair.lead.notified.clear()
        pair.player.run(4.0)
        assert pair.lead.notified.count("WATCHDOG=1") > 10
        broker.process.send_signal(signal.SIGCONT)
        assert pair.tracks_within(AGAIN_S)


def test_tracking_returns_after_replugging_and_after_the_peer_restarts(make):
    pair = make().over_udp().start()
    pair.lead.gnss.close()
    pair.assert_flowing(2.0)  # by dead reckoning
    pair.lead.gnss.plug()
    assert pair.player.run(AGAIN_S, lambda: pair.lead.log.read_text().count("gnss is up") == 2)
    pair.lead.can.close()
    assert pair.player.run(10.0, lambda: pair.lead.radio.heard[-1][1].state is LinkState.OFF)  # The pose is lost.
    pair.lead.can.plug()
    assert pair.tracks_within(AGAIN_S)
    assert "can is down" in pair.lead.log.read_text()
    pair.follow.stop(signal.SIGKILL)
    assert pair.loses_track()
    start_all(pair.player, pair.follow)
    assert pair.tracks_within(AGAIN_S)


def test_a_step_of_the_host_s_clock_has_no_effect(make, tmp_path):
    if not (libraries := glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")):  # noqa: PTH207
        pytest.skip("libfaketime is not installed")
    (offset := tmp_path / "offset").write_text("-10y")
    pair = make().over_udp()
    # libfaketime breaks the call behind time.sleep, which opening the adapter makes.
    (tmp_path / "sitecustomize.py").write_text(
        "import select, time\ntime.sleep = lambda s: select.select([], [], [], s)"
    )
    pair.lead.environment = {
        "PYTHONPATH": str(tmp_path),
        "LD_PRELOAD": libraries[0],
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_CACHE_DURATION": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",  # With it, Python's threads spin where they should wait for each other.
        "NO_FAKE_STAT": "1",
    }
    pair.lead.settings["record.directory"] = str(tmp_path / "recording")
    pair.start()
    pair.player.at(pair.player.now_s() + 1.0, lambda: offset.write_text("+5y"))
    pair.assert_flowing(4.0)
    pair.lead.stop()
    host_s = [event.unix_s for event in RecordedDrive(tmp_path / "recording").events() if hasattr(event, "unix_s")]
    assert host_s[-1] - host_s[0] > 14 * 365 * 86400


def test_keys_rotate_live_and_no_wrong_key_or_replay_moves_a_beam(make):
    pair = make().over_udp()
    with udp_socket() as tap:
        captured, lead = [], ("127.0.0.1", int(pair.lead.address.partition(":")[2]))
        pair.player.readers[tap] = lambda: captured.append(tap.recv(2048))
        pair.follow.link_to(pair.lead.address, f"127.0.0.1:{tap.getsockname()[1]}")
        pair.start()
        old, new = pair.keys.send, secrets.token_bytes(32)
        for keys in (Keys(old, (new,)), Keys(new, (old,)), Keys(new)):
            for k in range(2):
                (pair.folder / f"{k}.key").write_text(keys.text())
            pair.assert_flowing(1.5)
        genuine = captured[-20:]
        (pair.folder / "1.key").write_text(Keys(secrets.token_bytes(32)).text())
        assert pair.player.run(10.0, lambda: pair.lead.radio.heard[-1][1].state is LinkState.OFF)
        for restarted in (False, True):
            if restarted:
                pair.lead.stop()
                start_all(pair.player, pair.lead)
            count = len(pair.lead.radio.heard)
            for k, data in enumerate(genuine * 10):
                pair.player.at(pair.player.now_s() + k / 100, functools.partial(tap.sendto, data, lead))
            pair.player.run(2.5)
            assert all(command.state is LinkState.OFF for _, command in pair.lead.radio.heard[count:])
        del pair.player.readers[tap]
    log = pair.lead.log.read_text()
    assert "our keys did not sign" in log and "old by our time" in log


def test_the_radio_is_off_after_each_kind_of_stop_and_a_killed_recording_replays(make, tmp_path):
    pair = make().over_udp()
    lead = pair.lead
    lead.settings["record.directory"] = str(tmp_path / "recording")
    pair.start().assert_flowing()
    for number in (signal.SIGKILL, signal.SIGABRT, signal.SIGTERM, signal.SIGINT):
        status = lead.stop(number)
        if number == signal.SIGKILL:
            live = [command for _, command in lead.radio.heard]
            again = [c for step in RecordedDrive(tmp_path / "recording").steps(print) for c in step.commands]
            assert again == live[: len(again)] and live[-1].time_s - again[-1].time_s < 1.0
        if number in (signal.SIGKILL, signal.SIGABRT):  # The watchdog's signal; systemd then runs ExecStopPost.
            assert lead.radio.heard[-1][1].state is LinkState.TRACKING
            with subprocess.Popen([sys.executable, "-m", "onboard", "radio-off", *lead.arguments()]) as after:
                pair.player.run(30.0, lambda: after.poll() is not None)
            status = after.returncode
        else:
            assert "STOPPING=1" in lead.notified
        pair.player.run(0.1)
        assert (status, lead.radio.heard[-1][1].state, lead.radio.heard[-1][1].peer) == (0, LinkState.OFF, "")
        if number != signal.SIGINT:
            start_all(pair.player, lead)
            assert pair.tracks_within(10.0)


def test_with_no_devices_the_daemon_is_ready_and_says_what_is_missing(make):
    pair = make().over_udp()
    pair.lead.can.close()
    pair.lead.gnss.close()
    start_all(pair.player, pair.lead)
    assert pair.player.run(10.0, lambda: "No CAN frames arrive" in pair.lead.log.read_text())
    assert pair.lead.log.read_text().count("is down") == 2 and pair.lead.stop() == 0
