"""The message between nodes, versions 1 and 2. docs/wire.md is its specification."""

import functools
import math
import struct
from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from onboard.core.bulletin import name_tag
from onboard.core.neighbour import EIRPS, MAX_LINKS, MAX_NAME_BYTES, Promise, Report
from onboard.core.pose import Pose
from onboard.geometry.earth import geodetic_from_earth
from onboard.geometry.rotation import normalised
from onboard.geometry.vector import norm
from onboard.peers.keys import TAG_BYTES
from onboard.support.jit import Array, Bytes, kernel
from onboard.support.packing import LARGEST_HALF, read_number, write_number

MAGIC = b"VX"
VERSIONS = (1, 2)
SPEAKS_2 = 0x80  # among the flags: the sender reads version 2, whichever it sends
HEADER = struct.Struct("<2sB2sIqBB")  # magic, version, key id, session, sent in µs, length of the name, promises
KEY_ID = slice(3, 5)
# As a pose lies in memory, with its age for its time and a Cholesky factor for its covariance.
BODY = np.repeat([4, 8, 4, 2, 1, 2], [1, 3, 7, 8, 2, 45])  # the size of each number
BODY_BYTES = int(BODY.sum())
PROMISE = struct.Struct("<8sqhHHHH3hH")
SHORTEST = HEADER.size + 1 + BODY_BYTES + TAG_BYTES
REPORT = struct.Struct(f"<8s{len(Report.__struct_fields__) - 1 + EIRPS}e")
LONGEST_REPORT = 112  # later releases may add fields, which this one passes over
LONGEST = SHORTEST + MAX_NAME_BYTES - 1 + 2 + MAX_LINKS * (PROMISE.size + LONGEST_REPORT)
HEADER_BYTES, PROMISE_BYTES, REPORT_BYTES, POSE_SIZE = HEADER.size, PROMISE.size, REPORT.size, Pose.SIZE
NAME_TAG_BYTES = 8
FLAGS_BYTE = int(BODY[: Pose.span("flags").start].sum())

FACTOR = Pose.span("covariance").start
VALUES = FACTOR + 45
CENTIDEGREE = math.radians(0.01)

LOWEST_M, HIGHEST_M = -2000.0, 12000.0
FASTEST_M_S, HARDEST_M_S2, QUICKEST_RAD_S = 150.0, 100.0, 10.0
SUREST = 1e-5  # metres or radians: no sensor is this good
OLDEST_POSE_S = 5.0
MOST_GAIN_DB = 75.0
MOST_IN_REPORT, NARROWEST, FURTHEST_ANTENNA_M = 3000.0, math.radians(0.05), 45.0


class Message(msgspec.Struct, gc=False):
    name: str
    session: int
    sent_s: float
    pose: Pose | None  # None if no car could have it
    promise: Promise | None  # to the reader
    report: Report | None  # the same
    speaks_2: bool
    slots: bytes  # all its promises and announcements
    reports: int  # to anyone


@kernel
def _flatten(pose: Pose, sent_s: float, values: Array) -> None:
    """A rounded factor still gives a valid covariance, which rounded variances and correlations may not."""
    values[0], C = sent_s - pose.time_s, pose.covariance
    for i in range(1, FACTOR):
        values[i] = pose.data[i]
    for i in range(9):
        row = FACTOR + i * (i + 1) // 2
        for j in range(i + 1):
            column = FACTOR + j * (j + 1) // 2
            rest = C[i, j]
            for k in range(j):
                rest -= values[row + k] * values[column + k]
            if j == i:
                values[row + j] = math.sqrt(max(rest, 1e-10 * C[i, i], (2 * SUREST) ** 2))
            else:
                values[row + j] = rest / values[column + j]


@kernel
def _inflate(values: Array, sent_s: float, pose: Pose) -> bool:
    """Returns whether a car could have this pose."""
    if not np.isfinite(values.sum()):
        return False
    for i in range(1, FACTOR):
        pose.data[i] = values[i]
    age_s, (w, x, y, z), C = values[0], pose.attitude, pose.covariance
    pose.time_s, pose.attitude = sent_s - age_s, normalised(pose.attitude)
    pose.flags &= ~SPEAKS_2
    surest = math.inf
    for i in range(9):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += values[FACTOR + i * (i + 1) // 2 + k] * values[FACTOR + j * (j + 1) // 2 + k]
            C[i, j] = C[j, i] = total
        surest = min(surest, C[i, i])
    return bool(
        abs(age_s) < OLDEST_POSE_S
        and LOWEST_M < geodetic_from_earth(pose.position)[2] < HIGHEST_M
        and norm(pose.velocity) < FASTEST_M_S
        and norm(pose.acceleration) < HARDEST_M_S2
        and norm(pose.rate) < QUICKEST_RAD_S
        and abs(w * w + x * x + y * y + z * z - 1) < 0.01
        and min(pose.gnss_sd_level_m, pose.gnss_sd_up_m) >= 0
        and surest > SUREST**2
    )


@kernel
def _write_pose(pose: Array, sent_s: float, values: Array, body: Bytes) -> None:
    _flatten(Pose(pose), sent_s, values)
    place = 0
    for i in range(FACTOR):
        write_number(body, place, BODY[i], values[i])
        place += BODY[i]
    body[FLAGS_BYTE] |= SPEAKS_2
    for i in range(VALUES - FACTOR):  # With the size a constant, this is several times quicker.
        write_number(body, place + 2 * i, 2, values[FACTOR + i])


@kernel
def _read_pose(data: bytes, place: int, sent_s: float, pose: Array) -> bool:
    values = np.empty(VALUES)
    for i in range(FACTOR):
        values[i] = read_number(data, place, BODY[i])
        place += BODY[i]
    for i in range(VALUES - FACTOR):
        values[FACTOR + i] = read_number(data, place + 2 * i, 2)
    return _inflate(values, sent_s, Pose(pose))


@kernel
def _magnitudes(data: bytes, start: int, end: int) -> float:
    """The sum of those of a run of half floats."""
    total = 0.0
    for place in range(start, end, 2):
        total += abs(read_number(data, place, 2))
    return total


def _counts(value: float, least: int = 0, most: int = 65535) -> int:
    return least if value < least else most if value > most else int(value)


@functools.lru_cache(maxsize=8 * MAX_LINKS)
def write_promise(promise: Promise) -> bytes:
    """Each number is rounded the way that promises less."""
    x, y, z = promise.antenna_m
    return PROMISE.pack(
        name_tag(promise.peer),
        math.floor(promise.expires_s * 1e6),
        _counts(math.floor(promise.gain_db * 100), -32768, 32767),
        _counts(promise.width_az / CENTIDEGREE, 1),
        _counts(promise.width_el / CENTIDEGREE, 1),
        _counts(math.ceil(abs(promise.offset_az) / CENTIDEGREE)),
        _counts(math.ceil(abs(promise.offset_el) / CENTIDEGREE)),
        _counts(round(x * 1000), -32768, 32767),
        _counts(round(y * 1000), -32768, 32767),
        _counts(round(z * 1000), -32768, 32767),
        _counts(math.ceil(promise.time_sd_s * 1e4)),
    )


@functools.lru_cache(maxsize=256)
def read_promise(data: bytes, reader: str) -> Promise | None:
    """None if no antenna could keep it."""
    _, expires_us, gain, width_az, width_el, offset_az, offset_el, x, y, z, time_sd = PROMISE.unpack(data)
    if not (abs(gain / 100) < MOST_GAIN_DB and width_az and width_el):
        return None
    angles = width_az * CENTIDEGREE, width_el * CENTIDEGREE, offset_az * CENTIDEGREE, offset_el * CENTIDEGREE
    return Promise(reader, expires_us / 1e6, gain / 100, *angles, (x / 1e3, y / 1e3, z / 1e3), time_sd / 1e4)


@functools.lru_cache(maxsize=2048)
def _read_name(data: bytes) -> str | None:
    try:
        name = data.decode()
    except UnicodeDecodeError:
        return None
    return name if 0 < len(data) <= MAX_NAME_BYTES and name.isprintable() else None


def _write_report(peer: str, report: Report) -> bytes:
    values = msgspec.structs.astuple(report)[:-1] + report.eirps_dbm
    try:
        return REPORT.pack(name_tag(peer), *values)
    except OverflowError:
        return REPORT.pack(name_tag(peer), *np.clip(values, -LARGEST_HALF, LARGEST_HALF))


def _read_report(data: bytes, place: int) -> Report | None:
    """None if no radio could mean it."""
    values = REPORT.unpack_from(data, place)
    report = Report(*values[1:-EIRPS], values[-EIRPS:])  # type: ignore[call-arg]
    sound = (
        _magnitudes(data, place + NAME_TAG_BYTES, place + REPORT_BYTES) < MOST_IN_REPORT
        and abs(report.gain_db) < MOST_GAIN_DB
        and report.width_az > NARROWEST < report.width_el
        and (report.sd_az >= 0 and report.sd_el >= 0 and report.step_s >= 0)
        and math.hypot(report.antenna_x_m, report.antenna_y_m, report.antenna_z_m) < FURTHEST_ANTENNA_M
        and math.hypot(report.next_x_m, report.next_y_m, report.next_z_m) < FURTHEST_ANTENNA_M
    )
    return report if sound else None


class Encoder:
    def __init__(self, name: str) -> None:
        self._name = name.encode()
        self._values, self._body = np.empty(VALUES), np.empty(BODY_BYTES, np.uint8)

    def encode(
        self,
        key_id: bytes,
        session: int,
        sent_s: float,
        pose: Pose,
        slots: Sequence[bytes],
        reports: Mapping[str, Report] | None = None,
    ) -> bytes:
        """All but the tag. Without `reports` it is version 1."""
        _write_pose(pose.data, sent_s, self._values, self._body)
        version = 1 if reports is None else 2
        header = HEADER.pack(MAGIC, version, key_id, session, round(sent_s * 1e6), len(self._name), len(slots))
        parts = [header, self._name, self._body.tobytes(), *slots]
        if reports is not None:
            parts += bytes((len(reports), REPORT.size)), *map(_write_report, reports, reports.values())
        return b"".join(parts)


def decode(data: bytes, reader: str) -> Message | None:
    """None if the parts do not add up. The length, magic, version and tag have been checked."""
    _, version, _, session, sent_us, name_size, promises = HEADER.unpack_from(data)
    body = HEADER_BYTES + name_size
    place = body + BODY_BYTES
    end, tag, reports, report_size = place + promises * PROMISE_BYTES, len(data) - TAG_BYTES, 0, REPORT_BYTES
    reported = end + 2 * (version > 1)
    if version > 1 and reported <= tag:
        reports, report_size = data[end:reported]
    if reported + reports * report_size != tag or promises > MAX_LINKS or reports > MAX_LINKS:
        return None
    if (name := _read_name(data[HEADER_BYTES:body])) is None or report_size < REPORT_BYTES:
        return None
    sent_s, pose = sent_us / 1e6, np.empty(POSE_SIZE)
    possible, promise, report, ours = _read_pose(data, body, sent_s, pose), None, None, name_tag(reader)
    slots = data[place:end]
    if data.find(ours, place, tag) < 0:  # In a crowd, most messages have nothing for us.
        place, reported = end, tag
    while place < end:
        if data.startswith(ours, place):
            promise = read_promise(data[place : place + PROMISE_BYTES], reader)
            possible = possible and promise is not None
        place += PROMISE_BYTES
    while reported < tag:
        if data.startswith(ours, reported):
            report = _read_report(data, reported)
            possible = possible and report is not None
        reported += report_size
    speaks_2 = version > 1 or data[body + FLAGS_BYTE] >= SPEAKS_2
    return Message(name, session, sent_s, Pose(pose) if possible else None, promise, report, speaks_2, slots, reports)
