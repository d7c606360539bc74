"""Probes out and readings back, through each driver and a radio of our own."""

import contextlib
import errno
import json
import math
import os
import select
import tty

import can
import cantools
import pytest
from msgspec.structs import replace

from onboard.api import BeamCommand, LinkState, Probe, Reading, UsageError, check_driver
from onboard.beam.command import BEAM_COLUMNS, MAX_PROBES
from onboard.config.load import parse_settings
from onboard.service.drivers import make_driver
from onboard.service.drivers.json_lines import LARGEST
from tests.conftest import ROOT
from tests.service.test_drivers import TEXT, Sluggish, beam, settings, wait_for

PROBED = """kind = "text"
template = "BEAM {sequence},{power_dbm:.2f},{probe_count}{probes}"
probe_template = ",{beam_index}"
off_template = "OFF"
snr_pattern = '^R (?P<sequence>\\d+) (?P<snr_db>\\S+)(?P<probes_db>.*)'
"""
CAN = 'kind = "can"\nbus = { interface = "virtual", channel = "radio" }\n'
DBC = cantools.database.load_file(ROOT / "dbc" / "beam_controller.dbc")


def steering(text, feedback="probes", folder=ROOT, beam=""):
    return parse_settings(f'[beam]\nfeedback = "{feedback}"\n{beam}\n[beam.driver]\n{text}', "test", folder)


@contextlib.contextmanager
def opened(given):
    with contextlib.closing(make_driver(given)) as driver:
        driver.open()
        yield driver


def probed(count, time_s=10.0, peer="lead"):
    probes = tuple(Probe(-179.98 + k, -3.01, 10.21, 180.0) for k in range(count))
    return replace(beam(peer=peer), time_s=time_s, expires_s=time_s + 0.1, probes=probes)


def check_json(given, newest, reply):
    def answer(snr_db, probes_db):
        command = newest()
        named = {"peer": command["peer"], "command_s": command["time_s"]}
        reply(json.dumps(named | {"snr_db": snr_db, "probes_db": probes_db}).encode())

    def probes():
        return [probe["beam_index"] for probe in newest().get("probes", ())]

    check_driver(lambda: make_driver(given), lambda: newest().get("power_dbm"), answer, probes)


def test_udp(udp):
    heard = [(b"{}", None)]

    def newest():
        while select.select([udp], [], [], 0)[0]:
            heard.append(udp.recvfrom(LARGEST))
        return json.loads(heard[-1][0])

    given = settings(f'address = "127.0.0.1:{udp.getsockname()[1]}"')
    check_json(given, newest, lambda text: udp.sendto(text, heard[-1][1]))
    assert tuple(json.loads(heard[1][0])) == BEAM_COLUMNS[:-1]  # With no probes or channel there are no such keys.
    probe = next(json.loads(text) for text, _ in heard if b"probes" in text)["probes"][0]
    assert list(probe) == ["azimuth_deg", "elevation_deg", "width_az_deg", "width_el_deg", "panel", "beam_index"]


def test_the_longest_command_and_reply_fit_their_datagrams(udp):
    x, name = -1.2345678901234567e-100, '"' * 32
    probes = (Probe(x, x, x, x, 255, 65535),) * MAX_PROBES
    command = BeamCommand(x, name, LinkState.SEARCHING, *[x] * 11, "interference", 255, 65535, probes, 15)
    with opened(settings(f'address = "127.0.0.1:{udp.getsockname()[1]}"')) as driver:
        driver.send([command, replace(command, probes=probes[:4])])
        (longest, sender), usual = udp.recvfrom(65536), udp.recv(65536)
        assert len(longest) <= LARGEST and len(usual) <= 1472  # one Ethernet frame
        reply = {"peer": name, "command_s": x, "snr_db": x, "probes_db": [x] * MAX_PROBES}
        udp.sendto(json.dumps(reply, indent=8).encode(), sender)
        assert list(driver.poll()) == [Reading(0.0, name, x, x, (x,) * MAX_PROBES)]


@pytest.mark.parametrize("piped", [False, True])
def test_file(tmp_path, piped):
    given = settings('kind = "file"\npath = "beams.jsonl"\nreply_path = "replies"', tmp_path)
    if piped:
        os.mkfifo(tmp_path / "replies")

    def reply(text):
        with (tmp_path / "replies").open("ab") as file:
            file.write(text + b"\r\n")

    check_json(given, lambda: json.loads((tmp_path / "beams.jsonl").read_bytes().splitlines()[-1]), reply)


def test_a_file_of_replies_is_followed_from_its_end_through_emptying_and_replacing(tmp_path):
    path, line = tmp_path / "replies", '{{"peer": "lead", "snr_db": {}}}\n'.format
    path.write_text(line(1))
    with opened(settings('kind = "file"\npath = "beams"\nreply_path = "replies"', tmp_path)) as driver:
        with path.open("a") as file:
            file.write("x" * 3 * LARGEST + "\n" + line(2) + line(3)[:9])
        assert wait_for(lambda: list(driver.poll())) == [("lead", 2)] and driver.unreadable == 1
        path.write_text(line(4), encoding="utf-8-sig")
        assert wait_for(lambda: list(driver.poll())) == [("lead", 4)]
        (tmp_path / "new").write_text(line(5) * 2)
        (tmp_path / "new").replace(path)
        assert wait_for(lambda: list(driver.poll())) == [("lead", 5)] * 2


def check_text(given, newest, reply):
    def answer(snr_db, probes_db):
        levels = ",".join("-9.9E37" if level is None else str(level) for level in probes_db)
        reply(f"OK\r\nR {newest()[0]} {snr_db} {levels}\r\n".encode())

    def power():
        return float(newest()[1]) if len(newest()) > 1 else None

    check_driver(lambda: make_driver(given), power, answer, lambda: list(map(int, newest()[3:])))


def cells(received):
    return (b"OFF\n" + bytes(received)).split(b"\n")[-2].decode().removeprefix("BEAM ").split(",")


def test_text_over_tcp(instrument):
    address, received, connections = instrument
    check_text(settings(f'{PROBED}address = "{address}"'), lambda: cells(received), lambda t: connections[-1].send(t))
    assert b"BEAM 1,2.00,4,40,39,38,37\n" in received


def test_text_over_serial():
    (ours, theirs), received = os.openpty(), bytearray()
    tty.setraw(theirs)

    def newest():
        while select.select([ours], [], [], 0)[0]:
            received.extend(os.read(ours, 4096))
        return cells(received)

    check_text(settings(f'{PROBED}port = "{os.ttyname(theirs)}"'), newest, lambda text: os.write(ours, text))
    os.close(ours)
    os.close(theirs)


def test_a_late_line_is_tied_to_its_own_command_and_link(instrument):
    address, received, connections = instrument
    with opened(steering(f'{PROBED}address = "{address}"')) as driver:
        driver.send([probed(0, 10.0, "a"), probed(0, 10.0, "b")])
        driver.send([probed(0, 10.01, "a")])
        wait_for(lambda: received.count(b"\n") == 3)
        connections[-1].sendall(b"R 7 1.0\nR 0 loud\nR 1 none\n")
        assert wait_for(lambda: list(driver.poll())) == [Reading(0.0, "b", 10.0, None)] and driver.unreadable == 2


class CanRadio:
    """Written from the DBC alone."""

    def __init__(self, bus):
        self.bus, self.frames = bus, []

    def heard(self, name):
        while frame := self.bus.recv(0):
            message = DBC.get_message_by_frame_id(frame.arbitration_id)
            self.frames.append((message.name, message.decode(frame.data, decode_choices=False)))
        return [signals for kind, signals in self.frames if kind == name]

    def power(self):
        shapes = self.heard("BeamShape")
        return shapes[-1]["Power"] if shapes and self.frames[-1][0] != "BeamOff" else None

    def probes(self):
        count, probes = self.heard("BeamAsk")[-1]["Probes"], self.heard("BeamProbe")
        return [probe["BeamIndex"] for probe in probes[len(probes) - count :]]

    def answer(self, snr_db, probes_db, ask=-1, lost=()):
        levels = [-204.8 if level is None else level for level in (snr_db, *probes_db)]
        for part in sorted(set(range(math.ceil(len(levels) / 4))) - set(lost)):
            signals = {f"Level{k}": level for k, level in enumerate((*levels[4 * part :], 0, 0, 0)[:4])}
            self.send("BeamReading", signals | {"Sequence": self.heard("BeamAsk")[ask]["Sequence"], "Part": part})

    def send(self, name, signals):
        message = DBC.get_message_by_name(name)
        self.bus.send(can.Message(arbitration_id=message.frame_id, is_extended_id=False, data=message.encode(signals)))


@pytest.fixture
def can_radio():
    with can.Bus("radio", "virtual") as bus:
        yield CanRadio(bus)


def test_can(can_radio):
    check_driver(lambda: make_driver(settings(CAN)), can_radio.power, can_radio.answer, can_radio.probes)
    asks = can_radio.heard("BeamAsk")
    assert len(asks) == 4  # None went before feedback was asked for.
    assert [aim["State"] for aim in can_radio.heard("BeamAim")[-4:]] == [1, 2, 3, 2]
    assert [(ask["Searching"], ask["Blocked"]) for ask in asks] == [(1, 0), (0, 0), (0, 1), (0, 0)]


def test_can_with_ideal_beams_late_readings_lost_frames_and_an_old_report(can_radio):
    with opened(steering(CAN)) as driver:
        for k in range(20):  # more than the frames' Counter can tell apart
            driver.send([probed(5, 10 + k)])
        expected = {"Azimuth": -179.975, "Elevation": -3.0, "WidthAzimuth": 10.25, "WidthElevation": 180, "Number": 0}
        assert {key: can_radio.heard("BeamProbe")[0][key] for key in expected} == pytest.approx(expected)
        can_radio.answer(1.0, [2.0] * 5, ask=0, lost=[1])
        can_radio.answer(3.0, [None] * 5, ask=1)
        can_radio.send("BeamReading", {"Sequence": 99, "Part": 0} | {f"Level{k}": 0 for k in range(4)})
        can_radio.send("BeamReport", {"Link": 0, "Snr": 9.25})
        partial, whole, old = driver.poll()
        assert (partial.command_s, partial.probes_db) == (10, pytest.approx([2, 2, 2, math.nan, math.nan], nan_ok=True))
        assert (whole, old, driver.unreadable) == (Reading(0.0, "lead", 11, 3.0, (None,) * 5), ("lead", 9.25), 1)


def test_can_waits_for_room_in_the_kernel_s_queue(can_radio, monkeypatch):
    with opened(steering(CAN)) as driver:
        send, refusals = driver._bus.send, [can.CanOperationError("full", errno.ENOBUFS)] * 3

        def send_or_refuse(*arguments):
            if refusals:
                raise refusals.pop()
            send(*arguments)

        monkeypatch.setattr(driver._bus, "send", send_or_refuse)
        monkeypatch.setattr("onboard.service.drivers.canbus.SEND_S", 10.0)
        driver.send([probed(MAX_PROBES)])
    assert len(can_radio.heard("BeamProbe")) == MAX_PROBES and can_radio.power() == 1.0


@pytest.mark.parametrize(
    ("feedback", "text", "words"),
    [
        ("snr", 'kind = "file"\npath = "x"', "Add reply_path"),
        ("snr", 'kind = "file"\npath = "x"\nreply_path = "x"', "a file of their own"),
        ("snr", f"{CAN}base_id = 0x7FC", "Lower base_id to 0x7f9"),
        ("snr", TEXT.replace("snr_pattern", "#") + 'port = "x"', "Add snr_pattern"),
        ("snr", TEXT + 'port = "x"', "which link"),
        ("snr", PROBED.replace("{sequence}", "") + 'port = "x"', "Put {sequence} in template"),
        ("probes", TEXT.replace("SNR ", "(?P<link>.) ") + 'port = "x"', "Add probe_template"),
        ("probes", PROBED.replace("?P<probes_db>", "") + 'port = "x"', "group named probes_db"),
        ("none", PROBED.replace("{probes}", "") + 'port = "x"', "both, or neither"),
        ("none", PROBED.replace("{beam_index}", "{power_dbm}") + 'port = "x"', "cannot have the field"),
    ],
)
def test_settings_that_cannot_serve_the_feedback(feedback, text, words):
    with pytest.raises(UsageError, match=words):
        make_driver(steering(text, feedback))


def test_old_drivers_and_templates_serve_what_they_can():
    class Polled(Sluggish):
        def poll(self):
            return [("lead", 1.0)]

    with pytest.raises(ValueError, match="gives no readings"):
        Sluggish().expect_feedback("snr", 1)
    Polled().expect_feedback("snr", 8)
    with pytest.raises(ValueError, match='feedback = "snr"'):
        Polled().expect_feedback("probes", 1)
    assert make_driver(steering(TEXT + 'port = "x"', "snr", beam="max_links = 1"))


def test_a_radio_can_be_turned_off_whatever_it_lacks_for_feedback(tmp_path, cli):
    (tmp_path / "v.toml").write_text('[beam]\nfeedback = "snr"\n[beam.driver]\nkind = "file"\npath = "beams"')
    assert cli("radio-off", "--config", tmp_path / "v.toml").returncode == 0
    assert json.loads((tmp_path / "beams").read_text())["state"] == "off"


def test_the_contract_catches_a_reading_tied_to_the_wrong_command(tmp_path, monkeypatch):
    def mistimed(peer, command_s, *levels):
        return Reading(0.0, peer, command_s - 0.01, *levels)

    monkeypatch.setattr("onboard.service.drivers.json_lines.reply_of", mistimed)
    with pytest.raises(AssertionError, match="its command or none"):
        test_file(tmp_path, piped=False)
