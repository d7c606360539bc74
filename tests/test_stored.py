"""Files as 0.1.0, 0.3.0 (radio/) and 0.5.0 (patterns/) took them. Later releases must too: never write them anew."""

import shutil

import pytest

from onboard.beam.antennas.codebook import parse_codebook
from onboard.beam.antennas.panels import PanelAntenna
from onboard.beam.command import BeamCommand, Limit, LinkState, Probe
from onboard.config.calibration_file import load_calibration
from onboard.config.setup import load_setup
from onboard.peers.exchange import Exchange
from onboard.recording.format import commands_crc
from onboard.replay.recorded import RecordedDrive
from onboard.support.journal import Journal
from tests.conftest import ROOT

STORED = ROOT / "tests" / "stored"


def test_settings_keys_calibration_and_a_message_of_version_1(tmp_path):
    setup = load_setup(shutil.copytree(STORED, tmp_path / "copy") / "vehicle.toml")
    calibration, complaint = load_calibration(setup)
    assert complaint is None and calibration["mount_yaw_deg"].value[0] == pytest.approx(3, abs=0.5)
    exchange = Exchange("follow", setup.settings.link, setup.keys, 0, Journal())
    exchange.receive(1748772000.0, None, (STORED / "message.bin").read_bytes())
    assert exchange.neighbours(1748772000.0)[0].pose.local()["lat_deg"] == pytest.approx(45.53)


def test_a_recording_of_version_1():
    drive = RecordedDrive(STORED / "segment-00000001.v2xrec")
    commands = [command for step in drive.steps(print) for command in step.commands]
    assert len(commands) > 100 and abs(commands[-2].azimuth_deg) == pytest.approx(180, abs=5)
    assert not any("cut short" in note for note in drive.notes)


def test_commands_have_the_checksum_that_earlier_releases_gave_them():
    beam = BeamCommand(10.0, "lead", LinkState.TRACKING, 1.0, 2.0, 3.0, 4.0, 5.0, limit=Limit.EIRP)
    commands, by_release_0_2_0 = [beam, BeamCommand(10.0, "b", LinkState.OFF)], 2301198239
    assert commands_crc(commands, 7) == by_release_0_2_0
    beam.probes = (Probe(1.0, 2.0, 3.0, 4.0),)
    assert commands_crc(commands, 7) == (by_release_0_4_0 := 2051416486)
    beam.channel = 0
    assert commands_crc(commands, 7) != by_release_0_4_0


def test_a_calibration_with_the_radio_s_values_and_a_message_of_version_2(tmp_path):
    setup = load_setup(shutil.copytree(STORED, tmp_path / "copy") / "radio" / "vehicle.toml")
    calibration, complaint = load_calibration(setup)
    assert complaint is None and {"antenna_mount_deg", "link_gain_db", "mount_yaw_deg"} <= set(calibration)
    exchange = Exchange("follow", setup.settings.link, setup.keys, 0, Journal(), speaks_2=True)
    exchange.receive(1748772002.4, None, (STORED / "radio/message.bin").read_bytes())
    report = exchange.neighbours(1748772002.4)[0].report
    assert (report.locked, report.step_s) == pytest.approx((1, 0.0114), abs=1e-4)


def test_a_recording_of_version_2():
    drive, readings = RecordedDrive(STORED / "radio" / "segment-00000001.v2xrec"), []
    commands = [command for step in drive.steps(print, readings.append) for command in step.commands]
    assert len(commands) > 100 and abs(commands[-2].azimuth_deg) == pytest.approx(180, abs=10)
    assert len(readings) > 100 and not any("cut short" in note for note in drive.notes)


def test_a_codebook_of_version_2():
    antenna = PanelAntenna(parse_codebook((STORED / "patterns/beams.csv").read_text()), 1.0, Journal())
    measured, stated, silent = (antenna.side_lobes_db(row, -24.0) for row in range(3))
    assert measured[1:] == (-7.5, -18, -18, -18, -18, -30, -18, -18, -18, -18, pytest.approx(-10, abs=0.2))
    assert (stated, silent) == ((-13,) * 12, (-24,) * 12)


def test_a_message_with_an_announcement(tmp_path):
    setup = load_setup(shutil.copytree(STORED, tmp_path / "copy") / "vehicle.toml")
    exchange = Exchange("follow", setup.settings.link, setup.keys, 0, Journal())
    exchange.receive(1750000000.59, None, (STORED / "sharing/message.bin").read_bytes())
    (peer,) = exchange.neighbours(1750000000.6)
    assert peer.promise and peer.bulletin.channels == 0b110
    assert (peer.to_us.range_m, peer.to_us.power_dbm) == pytest.approx((30, -38.6), abs=1)
