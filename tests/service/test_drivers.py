"""Every driver against a radio of our own, through the one contract."""

import asyncio
import contextlib
import json
import os
import select
import threading
import time
import tty

import can
import cantools
import pytest
from msgspec.structs import replace

from onboard.api import BeamCommand, Driver, LinkState, UsageError, check_driver
from onboard.beam.command import Limit
from onboard.config.load import parse_settings
from onboard.service import radio as radio_module
from onboard.service.drivers import make_driver
from onboard.service.drivers.text import FIELDS, Template
from onboard.service.radio import Radio
from onboard.support.journal import Journal
from tests.conftest import ROOT

TEXT = 'kind = "text"\ntemplate = "BEAM {peer},{power_dbm:.2f},{width_az_deg:.0f}"\noff_template = "OFF"\n'
TEXT += "snr_pattern = 'SNR (?P<snr_db>[-.0-9]+)'\n"


def settings(text, folder=ROOT):
    return parse_settings(f"[beam.driver]\n{text}", "test", folder)


def beam(power_dbm=1.0, peer="lead", life_s=0.1):
    return BeamCommand(10.0, peer, LinkState.TRACKING, -170.25, 3.5, 10.2, 20.0, power_dbm, 10.0 + life_s)


def wait_for(condition):
    deadline_s = time.monotonic() + 10
    while not (result := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.01)
    return result


def json_power(lines):
    return json.loads(lines[-1])["power_dbm"] if lines else None


def text_power(received):
    last = bytes(received).splitlines()[-1:]
    return float(last[0].split(b",")[1]) if last and last != [b"OFF"] else None


def test_udp(udp):
    heard, given = [], settings(f'address = "127.0.0.1:{udp.getsockname()[1]}"')

    def power():
        while select.select([udp], [], [], 0)[0]:
            heard.append(udp.recv(4096))
        return json_power(heard)

    check_driver(lambda: make_driver(given), power)
    assert list(json.loads(heard[0]))[:8] == [
        "time_s",
        "peer",
        "state",
        "azimuth_deg",
        "elevation_deg",
        "width_az_deg",
        "width_el_deg",
        "power_dbm",
    ]
    with contextlib.closing(make_driver(given)) as driver:
        driver.open()
        driver.send([beam()])
        sender = udp.recvfrom(4096)[1]
        for reply in (b"junk", b'{"peer": "lead", "snr_db": 7.5}'):
            udp.sendto(reply, sender)
        assert list(driver.poll()) == [("lead", 7.5)]


def test_file(tmp_path):
    given = settings('kind = "file"\npath = "beams.jsonl"', tmp_path)

    def lines():
        return (tmp_path / "beams.jsonl").read_bytes().splitlines()

    check_driver(
        lambda: make_driver(given), lambda: json_power(lines()), channel=lambda: json.loads(lines()[-1])["channel"]
    )
    assert {json.loads(line)["limit"] for line in lines()} == {"", "interference", "unserved"}


def test_text_carries_the_channel(instrument):
    address, received, _ = instrument
    given = settings(f'{TEXT.replace(":.0f}", ":.0f},{channel:d}")}address = "{address}"\n[beam]\nchannels = [0, 1, 2]')
    check_driver(lambda: make_driver(given), lambda: text_power(received), channel=lambda: int(received[-2:]))


def test_text_over_tcp(instrument):
    address, received, connections = instrument
    given = settings(f'{TEXT}address = "{address}"')
    check_driver(lambda: make_driver(given), lambda: text_power(received))
    assert b";" not in received and b"BEAM lead,-7.00,13\n" in received  # 12.5 deg is rounded up
    with contextlib.closing(make_driver(given)) as driver:
        driver.open()
        driver.send([beam(2.0)])
        wait_for(lambda: text_power(received) == 2.0)
        connections[-1].sendall(b"OK\r\nSNR -3.5\r\n")
        assert wait_for(lambda: list(driver.poll())) == [("lead", -3.5)]


@pytest.mark.parametrize(
    ("spec", "width_deg", "sent"),
    [
        (".0f", 10.2, "11"),
        (".1f", 10.2, "10.2"),
        (".0F", 10.2, "11"),
        (".1E", 10.2, "1.1E+01"),
        (".1e", 1.84, "1.9e+00"),
        (".2g", 10.2, "11"),
        (".2", 1.84, "1.9"),
        ("", 1.84, "1.84"),
    ],
)
def test_a_width_is_rounded_up_in_any_notation(spec, width_deg, sent):
    template = Template(f"{{width_az_deg:{spec}}}", "template", FIELDS)
    assert template.fill({"width_az_deg": width_deg}) == f"{sent}\n".encode()


def test_text_over_serial():
    (ours, theirs), received = os.openpty(), bytearray()
    tty.setraw(theirs)

    def power():
        while select.select([ours], [], [], 0)[0]:
            received.extend(os.read(ours, 4096))
        return text_power(received)

    check_driver(lambda: make_driver(settings(f'{TEXT}port = "{os.ttyname(theirs)}"')), power)
    os.close(ours)
    os.close(theirs)


def test_can():
    database, signals = cantools.database.load_file(ROOT / "dbc" / "beam_controller.dbc"), {}
    given = settings('kind = "can"\nbase_id = 0x600\nbus = { interface = "virtual", channel = "radio" }')
    with can.Bus("radio", "virtual") as bus:

        def power():
            while frame := bus.recv(0):
                signals.update(decoded := database.decode_message(frame.arbitration_id - 0x100, frame.data))
                if decoded.get("Links", 0) >> signals["Link"] & 1:
                    signals["Power"] = None
            return signals.get("Power")

        check_driver(lambda: make_driver(given), power, channel=lambda: signals["Channel"])
        expected = {"Azimuth": -179.5, "Elevation": -3.25, "WidthAzimuth": 12.5, "BeamIndex": 17, "ValidFor": 0.1}
        assert {key: signals[key] for key in expected} == pytest.approx(expected)
        with contextlib.closing(make_driver(given)) as driver:
            driver.open()
            driver.send([beam(peer="a"), beam(peer="b")])
            report = database.encode_message("BeamReport", {"Link": 1, "Snr": 9.25})
            bus.send(can.Message(arbitration_id=0x603, is_extended_id=False, data=report))
            assert list(driver.poll()) == [("b", 9.25)]
            for limit in Limit:
                driver.send([replace(beam(peer="a"), limit=limit, channel=15)])
                power()
                quiet = limit in ("interference", "unserved")
                assert (signals["Limit"], signals["HoldsBack"], signals["Channel"]) == (limit or "none", quiet, 15)


def test_an_slcan_adapter_that_missed_its_commands_while_booting_gets_them_once_more(monkeypatch):
    monkeypatch.setattr("onboard.service.drivers.canbus.BOOT_S", 0.0)
    (ours, theirs), received = os.openpty(), bytearray()
    bus = f'{{ interface = "slcan", channel = "{os.ttyname(theirs)}", bitrate = 250000 }}'
    with contextlib.closing(make_driver(settings(f'kind = "can"\nbus = {bus}'))) as driver:
        driver.open()
        for _ in range(2):
            driver.send([beam()])
        while received.count(b"t501") < 2:
            received.extend(os.read(ours, 4096))
    os.close(ours)
    os.close(theirs)
    assert received.partition(b"t500")[0].count(b"C\rS5\r") == received.count(b"S5\r") == 2


def test_the_worked_example_is_found_by_its_entry_point(tmp_path, monkeypatch):
    import tomllib

    points = tomllib.loads((ROOT / "examples/driver/pyproject.toml").read_text())["project"]["entry-points"]
    (installed := tmp_path / "sector_driver-1.0.dist-info").mkdir()
    (installed / "METADATA").write_text("Name: sector-driver\nVersion: 1.0\n")
    (installed / "entry_points.txt").write_text("".join(f"[{g}]\nsector = {p['sector']}\n" for g, p in points.items()))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples/driver")
    given = settings(f'kind = "sector"\noptions = {{ folder = "{tmp_path}" }}')

    def power():
        return None if "off" in (text := (tmp_path / "power").read_text()) else float(text)

    def asked():
        return (tmp_path / "probes").read_text().split()

    def answer(snr_db, probes_db):
        (tmp_path / "levels").write_text(" ".join(map(str, (asked()[0], snr_db, *probes_db))).replace("None", "-"))

    def channel():
        return int((tmp_path / "channel").read_text())

    check_driver(lambda: make_driver(given), power, answer, lambda: list(map(int, asked()[1:])), channel)


def test_the_contract_catches_a_driver_that_does_not_turn_off(tmp_path, monkeypatch):
    monkeypatch.setattr("onboard.service.drivers.contract.PATIENCE_S", 0.0)
    monkeypatch.setattr("onboard.service.drivers.file.FileDriver.off", lambda _: None)
    with pytest.raises(AssertionError, match="another process"):
        test_file(tmp_path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('kind = "upd"', 'Did you mean "udp"'),
        ('address = "nowhere"', "host and a port"),
        ('kind = "file"', "needs a path"),
        (TEXT, "either address"),
        (TEXT.replace("{peer}", "{peer.__class__}") + 'port = "x"', "cannot have the field"),
        (TEXT.replace(":.2f", ":.0f") + 'port = "x"', "beam.power_step_db"),
        (
            TEXT + 'port = "x"\n[beam]\nchannels = [1, 2]',
            r"beam.channels is \[1, 2\], but .* Put {channel} in template",
        ),
        (TEXT.replace("{peer}", "{channel}") + 'port = "x"', "List the radio's channels"),
        ('kind = "can"\nbase_id = 0x7f9\n[beam]\nchannels = [1, 2]', "Lower base_id to 0x7f8"),
        ('kind = "can"\nbus = { interface = "sockcan" }', 'Did you mean "socketcan"'),
    ],
)
def test_bad_settings(text, words):
    with pytest.raises(UsageError, match=words):
        make_driver(settings(text))


class Sluggish(Driver):
    """It takes nothing until it is let."""

    def __init__(self):
        self.let, self.stuck, self.got, self.fails = threading.Event(), threading.Event(), [], 0

    def open(self):
        if self.fails:
            self.fails -= 1
            raise OSError("no radio")

    def send(self, commands):
        self.stuck.set()
        self.let.wait()
        self.got += [command.power_dbm for command in commands]

    def off(self):
        self.got.append("off")

    def close(self):
        pass


@pytest.fixture
def sluggish(monkeypatch):
    monkeypatch.setattr(radio_module, "make_driver", lambda _: driver)
    driver = Sluggish()
    with contextlib.closing(Radio(settings(""))) as radio:
        yield radio, driver
        driver.let.set()


def test_a_stuck_radio_stalls_nothing_and_then_gets_only_the_newest(sluggish):
    radio, driver = sluggish
    radio.start()
    radio.send([beam(0.0, life_s=60)])
    assert driver.stuck.wait(10)
    for power_dbm in range(1, 1000):
        radio.send([beam(power_dbm, life_s=60), beam(-1.0, "lapsed", life_s=0)])
    driver.let.set()
    wait_for(lambda: 999 in driver.got)
    radio.close()
    assert driver.got == ["off", 0.0, 999, "off"]


def test_a_radio_that_comes_late_is_opened_and_is_silenced_when_commands_lapse(sluggish):
    radio, driver = sluggish
    driver.fails = 2
    driver.let.set()
    radio.start()
    wait_for(lambda: driver.got == ["off"])
    radio.send([beam(5.0, life_s=0.5)])
    wait_for(lambda: driver.got == ["off", 5.0, "off"])


def test_a_driver_that_knows_no_channels_serves_only_one():
    Sluggish().expect_channels([3])
    with pytest.raises(ValueError, match="cannot tell the radio a channel"):
        Sluggish().expect_channels([3, 4])


class Quick(Driver):
    """It never blocks, and stays broken until it is opened again."""

    never_blocks = True

    def __init__(self):
        self.got, self.broken, self.senders = [], "", set()

    def open(self):
        self.broken, self.pipe = "", os.pipe2(os.O_NONBLOCK)
        self.got.append("open")

    def send(self, commands):
        if self.broken:
            raise RuntimeError("broken")
        self.senders.add(threading.current_thread())
        self.got += [command.power_dbm for command in commands]

    def poll(self):
        if self.broken == "poll":
            raise RuntimeError("broken")
        with contextlib.suppress(BlockingIOError):
            yield "lead", float(os.read(self.pipe[0], 1))

    def reply_descriptor(self):
        return self.pipe[0]

    def off(self):
        self.got.append("off")

    def close(self):
        self.got.append("close")
        for end in self.pipe:
            os.close(end)


@pytest.fixture
async def quick(monkeypatch):
    """Once the control loop sends by itself. Also the SNRs that reach the loop."""
    monkeypatch.setattr(radio_module, "make_driver", lambda _: driver)
    driver, heard = Quick(), []
    with contextlib.closing(Radio(settings(""))) as radio:
        radio.listen(lambda reading, _: heard.append(reading.snr_db), Journal())
        radio.start()
        await back_in_the_loop(radio, driver)
        yield radio, driver, heard


async def back_in_the_loop(radio, driver):
    driver.senders.clear()
    await soon(lambda: radio.send([beam(0.0, life_s=60)]) or threading.current_thread() in driver.senders)
    driver.got.clear()


async def soon(condition):
    async with asyncio.timeout(10):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


@pytest.mark.parametrize("fault", ["send", "poll"])
async def test_a_driver_that_never_blocks_is_opened_again_after_an_exception(quick, fault):
    radio, driver, heard = quick
    driver.broken = fault
    if fault == "send":
        radio.send([beam(1.0, life_s=60)])
    else:
        os.write(driver.pipe[1], b"1")
    await soon(lambda: driver.got == ["close", "open", "off", 1.0][: 4 if fault == "send" else 3])
    await back_in_the_loop(radio, driver)
    os.write(driver.pipe[1], b"7")
    await soon(lambda: heard == [7.0])


async def test_a_driver_that_never_blocks_is_silenced_when_commands_lapse_even_if_the_loop_hangs(quick):
    radio, driver, _ = quick
    for _ in range(2):
        radio.send([beam(5.0, life_s=0.05)])
        wait_for(lambda: driver.got == [5.0, "off"])
        await back_in_the_loop(radio, driver)
    radio.close()
    assert driver.got == ["off", "close"]


async def test_an_unserved_peer_s_off_ends_its_link_once_and_never_follows_another_link_s_beam(quick):
    radio, driver, _ = quick
    lead, other = (BeamCommand(10.0, peer, LinkState.OFF, limit=Limit.UNSERVED) for peer in ("lead", "other"))
    for _ in range(2):
        radio.send([beam(4.0, "third", life_s=60), lead, other])
    assert driver.got == [None, 4.0, 4.0]
    driver.takes_refusals = True
    radio.send([beam(5.0, "third", life_s=60), other])
    assert driver.got[3:] == [None, 5.0]
