"""What the fuzzer calls, and its first inputs. A UsageError is a proper refusal; all else is a finding."""

import contextlib
import functools
import math
import socket
import tempfile
from pathlib import Path

import msgspec
import numpy as np
from pyubx2 import GET, UBXMessage, calc_checksum

from onboard.beam.antennas.codebook import parse_codebook
from onboard.beam.antennas.measured import Measurement, measured_codebook
from onboard.beam.antennas.side_lobes import side_lobes_of
from onboard.beam.command import BeamCommand, LinkState, Probe
from onboard.config.devices import CanSettings, DriverSettings
from onboard.config.load import load_settings
from onboard.config.settings import NodeSettings, Settings
from onboard.config.setup import Setup
from onboard.core.events import Frame, HostTime, NmeaBytes, Reading, Tick
from onboard.core.neighbour import Promise, Report
from onboard.core.pose import Pose
from onboard.core.samples import Fix
from onboard.logs.nmealog import NmeaLog
from onboard.logs.series import CanSeries
from onboard.node.assembly import make_sensors
from onboard.node.linker import Linker
from onboard.recording.format import MAGIC, Block, Header, Measured, framed
from onboard.recording.reader import Recording
from onboard.sensors.catalog import Catalog
from onboard.sensors.sentences import checksum
from onboard.service.drivers.canbus import CanDriver
from onboard.service.drivers.file import FileDriver
from onboard.service.drivers.text import TextDriver
from onboard.service.gpsd_client import GpsdClient
from onboard.service.inbox import reading_of
from onboard.service.slcan import SlcanReader
from onboard.support.errors import UsageError
from onboard.support.files import decode_text
from onboard.support.journal import Journal
from tests.logs.test_can_logs import SAMPLES
from tests.making import IMU_DBC, gga, nmea, rmc
from tests.sensors import receivers
from tests.sensors.receivers import gsa, pvt, tpv, winding
from tests.sensors.test_databases import KCD, SYM

T = 1.75e9
SETUP = Setup(Settings(node=NodeSettings("me")), "fuzz")
STEERED = SETUP.changed("beam", feedback="probes")
REPORT = Report(
    *(1.0, 0.0, 0.0, 0.01, 20.0, 0.2, 0.2, 0.0, 0.0, 0.01, 0.01, -10.0, 0.0, 0.703, 0.143, -0.697, 0.02, *[0.0] * 7),
    eirps_dbm=(0.0,) * 12,
)
FOLDER = tempfile.TemporaryDirectory()


def saved(data):
    (path := Path(FOLDER.name) / "input").write_bytes(data)
    return path


def _receive(data):
    """Live and as a log."""
    sensors = make_sensors(SETUP)
    sensors.host_time(HostTime(0.0, T, False))
    samples = [s for at in range(0, len(data), 61) for s in sensors.nmea(NmeaBytes(at / 1000, data[at : at + 61]))]
    msgspec.msgpack.encode(sensors.snapshot())
    for fix in [*samples, *(epoch.fix for epoch in NmeaLog(saved(b" " + data)).epochs())]:
        if type(fix) is Fix:
            assert abs(fix.lat) <= math.pi / 2 and abs(fix.lon) <= math.pi
            assert all(math.isfinite(value) for value in msgspec.structs.astuple(fix) if value is not None)
            stated = fix.sd_east_m, fix.sd_north_m, fix.sd_up_m, fix.sd_speed_m_s, fix.hdop, fix.vdop, fix.cn0_db_hz
            assert all(value > 0 for value in stated if value is not None)


def nmea_bytes(data):
    """As it is, and with its checksums mended so that the fields are reached."""
    bodies = [line.partition(b"*")[0] for line in data.split(b"$")]
    _receive(data)
    _receive(b"$".join([bodies[0], *(b"%s*%02X\n" % (body, checksum(body)) for body in bodies[1:])]))


def ubx_bytes(data):
    """As it is, and with its lengths and checksums mended."""
    _receive(data)
    bodies = [part[:2] + len(part[4:-2]).to_bytes(2, "little") + part[4:-2] for part in data.split(b"\xb5b")[1:]]
    _receive(b"".join(b"\xb5b" + body + calc_checksum(body) for body in bodies))


def gpsd_reports(data):
    _receive(data)
    client = GpsdClient("/dev/b" if len(data) % 2 else None, is_local=False)
    client.opening()
    with contextlib.suppress(LookupError):
        client.hear(data, lambda asked: msgspec.json.decode(asked.removeprefix(b"?WATCH=")))


def can_log(data):
    if data[:4] in (b"LOGG", b"MDF ", b"UnFi"):  # python-can's and asammdf's to parse
        return
    with contextlib.suppress(UsageError):
        last_s = -math.inf
        for frame in CanSeries([saved(data)]).frames():
            assert last_s <= frame.time_s < math.inf and 0 <= frame.can_id < 1 << 29 and len(frame.data) <= 64
            last_s = frame.time_s


def _pose(north, time_s=T):
    return Pose.from_local(
        time_s, (0.8 + north, 0.2, 100.0), velocity_local=(0, 9, 0), covariance_local=np.eye(9) * 1e-3
    )


@functools.cache
def _listener():
    linker = Linker(SETUP, Journal(), 0)
    linker.locate(_pose(0.0))
    linker.step(T - 0.5, 0.05, None)
    return linker, linker.snapshot()


def message(data):
    """With no key, so that every field is reached, and on to the beam."""
    linker, fresh = _listener()
    linker.restore(fresh)
    linker.receive(T, data)
    for k in range(3):
        _check(linker.step(T + k / 100, 0.05, None).commands)


def _check(commands):
    for command in commands:
        values = [value for part in (command, *command.probes) for value in msgspec.structs.astuple(part)]
        assert all(math.isfinite(value) for value in values if isinstance(value, float))
        if command.power_dbm is not None:
            solid_angle = math.radians(command.width_az_deg) * math.radians(command.width_el_deg)
            assert command.power_dbm + 10 * math.log10(4 / solid_angle) <= 43
    msgspec.json.encode(commands)


def _said(time_s, told):
    peer = Linker(STEERED.changed("node", name="you"), Journal(), 1)
    return peer.exchange.encode(time_s, _pose(5e-6 + (time_s - T) * 9 / 6.37e6, time_s), [], {"me": told})


def _level_db(beam):
    """Of a peer dead ahead, which sends what REPORT says over the path that it says."""
    gain_db = 10 * math.log10(4 / math.radians(beam.width_az_deg) / math.radians(beam.width_el_deg))
    off = math.hypot(beam.azimuth_deg / beam.width_az_deg, beam.elevation_deg / beam.width_el_deg)
    return REPORT.eirps_dbm[0] + REPORT.path_gain_db + gain_db - min(12 * off**2, 17)


def _steer(linker, time_s, answered=True):
    """One step, with a radio that hears the peer where it is."""
    linker.locate(_pose((time_s - T) * 9 / 6.37e6, time_s))
    _check(commands := linker.step(time_s, 0.05, None).commands)
    for command in commands if answered else ():
        if command.state is not LinkState.OFF:
            snr_db, *probes_db = [_level_db(beam) + math.sin(997 * time_s) / 2 for beam in (command, *command.probes)]
            linker.beams.read(Reading(time_s, command.peer, command.time_s, snr_db, tuple(probes_db)))
    return commands


@functools.cache
def _locked():
    """A node whose loop has closed, and whose newest command awaits its reading."""
    linker = Linker(STEERED, Journal(), 0)
    for k in range(-60, 0):
        linker.receive(T + k / 100, _said(T + k / 100, REPORT))
        _steer(linker, T + k / 100, answered=k < -1)
    assert linker.beams.health()["you"]["locked"]
    return linker, linker.snapshot()


def report(data):
    """A message to a closed loop, said again and again so that it tells. We must then still be able to speak."""
    linker, locked = _locked()
    linker.restore(locked)
    for k in range(8):
        sent = int.from_bytes(data[9:17], "little") + 10_000 * k
        linker.receive(T + k / 100, data[:9] + (sent % 2**64).to_bytes(8, "little") + data[17:])
        _steer(linker, T + k / 100)


def _announced(time_s, name, north_m, peer, **beam):
    """What a node says once it has a link to `peer`, which lies 20 m further on."""
    setup = SETUP.changed("beam", channels=(0, 1), **beam)
    ends = [Linker(setup.changed("node", name=each), Journal(), 1) for each in (name, peer)]
    for k in range(-8, 1):
        for end, other, at_m in zip(ends, ends[::-1], (north_m, north_m + 20), strict=True):
            end.locate(_pose(at_m / 6.37e6, now_s := time_s + k / 20))
            other.receive(now_s, end.step(now_s, 0.01, None).datagram)
    return [end.message() for end in ends]


@functools.cache
def _crowded(feedback):
    """A node with a link to "you", beside the link between "x" and "y"."""
    setup = STEERED.changed("beam", feedback=feedback, channels=(0, 1), peers=("you",))
    linker, peer = (
        Linker(setup, Journal(), 0),
        Linker(setup.changed("node", name="you").changed("beam", peers=()), Journal(), 1),
    )
    for k in range(-12, 0):
        peer.locate(_pose(5e-6 + (k / 20) * 9 / 6.37e6, time_s := T + k / 20))
        for data in (peer.step(time_s, 0.05, None).datagram, *(_announced(time_s, "x", 60, "y") if k > -3 else ())):
            linker.receive(time_s, data)
        _steer(linker, time_s)
        peer.receive(time_s, linker.message())
    assert linker.beams.sharing(linker.neighbours)["others"]
    return linker, linker.snapshot(), peer.message()


def announcement(data):
    """A message from our peer or from a neighbour, on to the sharing of the channel. We must still be able to speak."""
    linker, crowded, _ = _crowded("probes" if len(data) > 8 and data[5] % 2 else "none")
    linker.restore(crowded)
    for k in range(3):
        sent = int.from_bytes(data[9:17], "little") + 60_000 * (k + 1)
        linker.receive(T + k * 0.06, data[:9] + (sent % 2**64).to_bytes(8, "little") + data[17:])
        _steer(linker, T + k * 0.06)
    msgspec.json.encode(linker.beams.sharing(linker.neighbours))


@functools.cache
def _drivers():
    pattern = r"^R (?P<sequence>\S+) (?P<snr_db>\S+)?(?P<probes_db>.*)"
    text = TextDriver(DriverSettings(port="x", template="{sequence}", off_template="OFF", snr_pattern=pattern))
    bus, probes = CanDriver(DriverSettings()), (Probe(0.0, 0.0, 9.0, 9.0),) * 4
    for driver in (text, bus):
        driver._ledger.enter(command := BeamCommand(T - 0.01, "you", LinkState.TRACKING, probes=probes))
        list(driver._slots.assign([command]))
    return text, bus


def reply(data):
    """As JSON, as lines of text and as CAN frames, and on to the closed loop."""
    text, bus = _drivers()
    replies = list(text.replies_in(data + b"\n"))
    for at in range(0, len(data), 9):
        replies += bus.replies_in(0x500 + data[at], data[at + 1 : at + 9])
    lines = FileDriver(DriverSettings(path=Path("x")))
    lines.read = data.splitlines
    linker, locked = _locked()
    linker.restore(locked)
    for k, each in enumerate([*replies, *lines.poll()][:8]):
        try:
            reading = reading_of(each, T)
        except ValueError:  # The inbox counts it.
            continue
        msgspec.msgpack.encode(reading)
        linker.beams.read(reading)
        _steer(linker, T + k / 100, answered=False)


def recording(data):
    """As it is, and as payloads with sound checksums."""
    for content in (data, MAGIC + b"\2" + b"".join(map(framed, data.split(b"////")))):
        with contextlib.suppress(UsageError):
            source = Recording(saved(content))
            for segment, header in source.readable():
                source.setup(header)
                assert all(math.isfinite(event.time_s) for block in segment.blocks() for event in block.events)


def settings_file(data):
    """In any encoding, and on to the signals that it spells."""
    with contextlib.suppress(UsageError):
        settings = load_settings(saved(data))
        make_sensors(Setup(settings, "fuzz", (("imu.dbc", IMU_DBC),)))


def database(data):
    """Through cantools, which raises all kinds."""
    with contextlib.suppress(UsageError):
        catalog = Catalog([("fuzz", decode_text(data))])
        for name in catalog.messages[:4]:
            catalog.signals_of(name)


def codebook(data):
    with contextlib.suppress(UsageError):
        for beam in parse_codebook(decode_text(data)):
            assert all(math.isfinite(value) for value in msgspec.structs.astuple(beam)[:10])
            assert [-200 < level <= 0 for level in side_lobes_of(beam, -24.0)] == [True] * 12
    with contextlib.suppress(UsageError):
        assert parse_codebook(measured_codebook(decode_text(data), Measurement("db", 20.0, 30.0))[0])


def slcan_bytes(data):
    frames, (ours, theirs) = [], socket.socketpair()
    with ours, theirs:
        theirs.sendall(data + b"\r")
        SlcanReader(ours.fileno(), CanSettings(), frames.append, None).drain()
    assert all(math.isfinite(f.time_s) and 0 <= f.can_id < 1 << 29 and len(f.data) <= 64 for f in frames)


def _settings_seeds():
    simple = '[node]\nname = "Ваня"\n[can]\ndbc = ["imu.dbc"]\n[gnss]\nport = "gpsd://car/dev/a"\n'
    signals = """[imu]
accel = ["Accel.X [0.01 g] + 1 valid if Accel.Z >= 4", "-Accel.Y negative if !Accel.Z", "Accel.Z"]
gyro = ["Gyro.X", "Gyro.Y [deg/s]", "Gyro.Z valid if Gyro.X = 0, 1"]
"""
    return [simple.encode("cp1251"), (simple + signals).encode()]


def _codebook_seeds():
    header = "panel,beam_index,azimuth_deg,elevation_deg,width_az_deg,width_el_deg,gain_db"
    text = f"# codebook version 1\n{header}\n0,0,-9.5,0,9,9,20\n0,1,9,0,9,9,20\n"
    levels = "side_lobes_db,side_lobes_db_at_30,pattern_db_at_-10.5,pattern_db_at_0,pattern_db_at_12"
    lobes = f"# codebook version 2\n{header},{levels}\n0,0,-9.5,0,9,9,20,-13,,0,-9.5,-20\n0,1,9,0,9,9,20,,-9,,-8,-1\n"
    patterns = "angle,s0,s1\n-20,3,\n-10,12.5,2\n0,20,11\n10,12,19\n20,1,12\n30,5,2\n"
    forms = [text, lobes, patterns]
    return [form.encode() for form in forms] + [form.replace(",", ";").replace(".", ",").encode() for form in forms]


def _message_seeds():
    peer = Linker(Setup(Settings(node=NodeSettings("you")), "fuzz"), Journal(), 1)
    promises = [Promise(name, T + 1, 15.0, 0.3, 0.3) for name in ("other", "me")]
    return [peer.exchange.encode(T, _pose(5e-6), promises[:count]) for count in (0, 2)]


def _report_seeds():
    return [_said(T, REPORT), _said(T, msgspec.structs.replace(REPORT, locked=0.0, searching=1.0, next_s=0.02))]


def _announcement_seeds():
    return [
        *_announced(T, "x", 60, "y"),
        *_announced(T, "x", 10, "y", policy="paper"),
        _crowded("none")[2],
        _crowded("probes")[2],
    ]


def _reply_seeds():
    return [
        b'{"peer":"you","command_s":%.2f,"snr_db":9.5,"probes_db":[6.5,null,7,5e0]}\n{"peer":"you","snr_db":3}\n'
        % (T - 0.01),
        b"R 0 9.5 6.5,none,7,-9.9E37\r\nOK\n",
        bytes.fromhex("06 0000 5f1004 460080 06 0020 320000 000000 03 00 b603 0000000000"),
    ]


def _recording_seeds():
    settings = {"node": {"name": "a"}, "can": {"dbc": ["a.dbc"]}, "link": {"udp": {"listen": "[::1]:1"}}}
    block = Block([Frame(1.0, "0", 1, False, b"ab"), NmeaBytes(1.0, b"$"), Tick(2.0)], [Measured(1.0, "b", 2.0)], 3)
    block.events.append(Reading(2.0, "b", 1.0, None, (1.0, None)))
    parts = [msgspec.msgpack.encode(part) for part in (Header("0", settings, [("a", IMU_DBC[:40])], None, {}), block)]
    return [b"////".join(parts), MAGIC + b"\1" + b"".join(map(framed, parts))]


def _nmea_seeds():
    track = b"".join(line for lines, *_ in winding("VTG HDT GGA GSA GLL", 5) for line in lines)
    return [nmea(gga(), rmc()), nmea(*OTHERS), b"[2025-06-01 12:00:00.25] " + nmea(gga()), track]


def _ubx_seeds():
    sky = UBXMessage("NAV", "NAV-SAT", GET, numSvs=1, cno_01=30), UBXMessage("NAV", "NAV-DOP", GET, hDOP=1.0)
    return [pvt(0) + pvt(1), pvt() + nmea(gga()) + b"".join(message.serialize() for message in sky)]


def _gpsd_seeds():
    say, devices = receivers.report, [{"path": "/dev/a", "driver": "SiRF"}, {"path": "/dev/b"}]
    greeting = say("VERSION") + say("DEVICES", devices=devices) + say("WATCH", json=True, nmea=False)
    sky = say("SKY", hdop=1.0, vdop=2.0, uSat=1, satellites=[{"PRN": 1, "gnssid": 0, "el": 9, "ss": 30, "used": True}])
    epoch = tpv(status=2, eph=3.0, epv=4.0, eps=0.1, velD=0.1) + sky + say("GST", 0, lat=1.0, lon=1.0, alt=2.0)
    later = say("ATT", 0, heading=9.0) + say("DEVICE", path="/dev/a", activated=0) + tpv(1, device="/dev/b", alt=1.0)
    return [greeting + epoch, epoch + later]


OTHERS = (
    *("GNGNS,120001,4807.038,S,01131.0,W,ADN,12,0.8,10.0,,,", "GNVTG,45.0,T,,M,19.4,N,36.0,K,D", "GNTHS,1.0,A"),
    *("GNGST,120001,1.0,,,,0.5,0.7,1.5", "GNZDA,120001,01,06,2025,,", "GPHDT,9,T", rmc("235960")),
    *(gsa(system="1"), "GPGSV,2,1,05,01,40,168,24,02,54,320,,1", "GNDTM,999,,0.19,S,0.19,E,-38.0,W84"),
)
TARGETS = {
    "nmea": (nmea_bytes, _nmea_seeds),
    "ubx": (ubx_bytes, _ubx_seeds),
    "gpsd": (gpsd_reports, _gpsd_seeds),
    "logs": (can_log, lambda: [text.encode() for text in SAMPLES.values()]),
    "slcan": (slcan_bytes, lambda: [b"t1002ABCD\rT18F02D801FFEA5F\r\at10009999\rd1009" + b"00" * 12]),
    "settings": (settings_file, _settings_seeds),
    "databases": (database, lambda: [text.encode() for text in (IMU_DBC, KCD, SYM)]),
    "codebooks": (codebook, _codebook_seeds),
    "messages": (message, _message_seeds),
    "reports": (report, _report_seeds),
    "announcements": (announcement, _announcement_seeds),
    "replies": (reply, _reply_seeds),
    "recordings": (recording, _recording_seeds),
}
