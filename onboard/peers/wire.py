"""The message between nodes, version 1. docs/wire.md is its specification."""

import functools
import hashlib
import math
import struct
from collections.abc import Sequence

import msgspec
import numpy as np

from onboard.core import pose as at
from onboard.core.neighbour import MAX_LINKS, MAX_NAME_BYTES, Promise
from onboard.core.pose import Pose
from onboard.geometry.earth import geodetic_from_earth
from onboard.geometry.rotation import load_quat, store_quat
from onboard.geometry.vector import load, norm
from onboard.jit import Array, kernel
from onboard.peers.keys import TAG_BYTES

MAGIC = b"VX"
WIRE_VERSION = 1
HEADER = struct.Struct("<2sB2sIqBB")  # magic, version, key id, session, sent in µs, length of the name, promises
KEY_ID = slice(3, 5)
# As a pose lies in memory, with its age for its time and a Cholesky factor for its covariance.
BODY = struct.Struct("<f3d3f4f3e3e2eBB45e")
PROMISE = struct.Struct("<8sHhHHHH3hH")
SHORTEST = HEADER.size + 1 + BODY.size + TAG_BYTES
LONGEST = SHORTEST + MAX_NAME_BYTES - 1 + MAX_LINKS * PROMISE.size

FACTOR = at.COVARIANCE
VALUES = FACTOR + 45
LARGEST_HALF = 65504.0
CENTIDEGREE = math.radians(0.01)

LOWEST_M, HIGHEST_M = -2000.0, 12000.0
FASTEST_M_S, HARDEST_M_S2, QUICKEST_RAD_S = 150.0, 100.0, 10.0
SUREST = 1e-5  # metres or radians: no sensor is this good
OLDEST_POSE_S = 5.0
MOST_GAIN_DB = 75.0


class Message(msgspec.Struct, gc=False):
    name: str
    session: int
    sent_s: float
    pose: Pose | None  # None if no car could have it
    promise: Promise | None  # to the reader


@functools.lru_cache(maxsize=256)
def name_tag(name: str) -> bytes:
    return hashlib.blake2s(name.encode(), digest_size=8).digest()


@kernel
def _flatten(pose: Array, sent_s: float, values: Array) -> None:
    """A rounded factor still gives a valid covariance, which rounded variances and correlations may not."""
    for i in range(FACTOR):
        values[i] = pose[i]
    values[at.TIME] = sent_s - pose[at.TIME]
    for i in range(9):
        row = FACTOR + i * (i + 1) // 2
        for j in range(i + 1):
            column = FACTOR + j * (j + 1) // 2
            rest = pose[at.COVARIANCE + 9 * i + j]
            for k in range(j):
                rest -= values[row + k] * values[column + k]
            if j == i:
                values[row + j] = math.sqrt(max(rest, 1e-10 * pose[at.COVARIANCE + 10 * i], (2 * SUREST) ** 2))
            else:
                values[row + j] = rest / values[column + j]
    for i in range(at.ACCELERATION, VALUES):
        values[i] = min(max(values[i], -LARGEST_HALF), LARGEST_HALF)
    for i in range(at.VELOCITY, at.ATTITUDE):
        values[i] = min(max(values[i], -1e30), 1e30)


@kernel
def _inflate(values: Array, sent_s: float, pose: Array) -> bool:
    """Returns whether a car could have this pose."""
    if not np.isfinite(values.sum()):
        return False
    for i in range(FACTOR):
        pose[i] = values[i]
    pose[at.TIME] = sent_s - values[at.TIME]
    w, x, y, z = attitude = load_quat(values, at.ATTITUDE)
    store_quat(pose, at.ATTITUDE, attitude)
    surest = math.inf
    for i in range(9):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += values[FACTOR + i * (i + 1) // 2 + k] * values[FACTOR + j * (j + 1) // 2 + k]
            pose[at.COVARIANCE + 9 * i + j] = pose[at.COVARIANCE + 9 * j + i] = total
        surest = min(surest, pose[at.COVARIANCE + 10 * i])
    return bool(
        abs(values[at.TIME]) < OLDEST_POSE_S
        and LOWEST_M < geodetic_from_earth(load(values, at.POSITION))[2] < HIGHEST_M
        and norm(load(values, at.VELOCITY)) < FASTEST_M_S
        and norm(load(values, at.ACCELERATION)) < HARDEST_M_S2
        and norm(load(values, at.RATE)) < QUICKEST_RAD_S
        and abs(w * w + x * x + y * y + z * z - 1) < 0.01
        and min(values[at.GNSS_SD], values[at.GNSS_SD + 1]) >= 0
        and surest > SUREST**2
    )


def _counts(value: float, least: int = 0, most: int = 65535) -> int:
    return min(max(int(value), least), most)


@functools.lru_cache(maxsize=4 * MAX_LINKS)
def _promise_fields(promise: Promise) -> tuple[int, ...]:
    """Each is rounded the way that promises less."""
    return (
        _counts(math.floor(promise.gain_db * 100), -32768, 32767),
        *(_counts(width / CENTIDEGREE, 1) for width in (promise.width_az, promise.width_el)),
        *(_counts(math.ceil(abs(offset) / CENTIDEGREE)) for offset in (promise.offset_az, promise.offset_el)),
        *(_counts(round(lever_m * 1000), -32768, 32767) for lever_m in promise.antenna_m),
        _counts(math.ceil(promise.time_sd_s * 1e4)),
    )


def encode(name: bytes, key_id: bytes, session: int, sent_s: float, pose: Pose, promises: Sequence[Promise]) -> bytes:
    """All but the tag."""
    values = np.empty(VALUES)
    _flatten(pose.data, sent_s, values)
    fields = values.tolist()
    fields[at.FLAGS], fields[at.RESETS] = int(fields[at.FLAGS]), int(fields[at.RESETS])
    message = HEADER.pack(MAGIC, WIRE_VERSION, key_id, session, round(sent_s * 1e6), len(name), len(promises))
    message += name + BODY.pack(*fields)
    for promise in promises:
        lasts_ms = _counts((promise.expires_s - sent_s) * 1000)
        message += PROMISE.pack(name_tag(promise.peer), lasts_ms, *_promise_fields(promise))
    return message


def decode(data: bytes, reader: str) -> Message | None:
    """None if the parts do not add up. The length, magic, version and tag have been checked."""
    _, _, _, session, sent_us, name_size, promises = HEADER.unpack_from(data)
    body = HEADER.size + name_size
    end = body + BODY.size + promises * PROMISE.size
    if end + TAG_BYTES != len(data) or not 0 < name_size <= MAX_NAME_BYTES or promises > MAX_LINKS:
        return None
    try:
        name = data[HEADER.size : body].decode()
    except UnicodeDecodeError:
        return None
    if not name.isprintable():
        return None
    sent_s, pose = sent_us / 1e6, np.empty(at.SIZE)
    possible = _inflate(np.array(BODY.unpack_from(data, body)), sent_s, pose)
    promise = None
    for place in range(body + BODY.size, end, PROMISE.size):
        if data.startswith(name_tag(reader), place):
            _, lasts_ms, gain, width_az, width_el, off_az, off_el, x, y, z, sd = PROMISE.unpack_from(data, place)
            angles = width_az * CENTIDEGREE, width_el * CENTIDEGREE, off_az * CENTIDEGREE, off_el * CENTIDEGREE
            promise = Promise(
                reader, sent_s + lasts_ms / 1e3, gain / 100, *angles, (x / 1e3, y / 1e3, z / 1e3), sd / 1e4
            )
            possible = possible and abs(promise.gain_db) < MOST_GAIN_DB and width_az > 0 and width_el > 0
    return Message(name, session, sent_s, Pose(pose) if possible else None, promise)
