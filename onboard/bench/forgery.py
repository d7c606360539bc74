"""Rewrites a node's messages and signs them again: as a liar would send them, or as release 0.2.0 knows them."""

import math
import random
import struct
from collections.abc import Sequence

import msgspec
import numpy as np
from scipy.spatial.transform import Rotation

from onboard.core.bulletin import name_tag
from onboard.core.neighbour import EIRPS
from onboard.peers import wire
from onboard.peers.keys import Signer, parse_keys
from onboard.sim.faults import Fault

NAME_TAG_BYTES, MARK_BYTES = 8, 4  # with which a promise or a report begins, and an announcement
VERSION_BYTE, NAME_SIZE_BYTE, SLOTS_BYTE = 2, wire.HEADER_BYTES - 2, wire.HEADER_BYTES - 1
GHOST = b"ghost"
# Of the pose as docs/wire.md lays it out: position, velocity and attitude after its age, and the covariance at its end.
MOTION, MOTION_BYTE = struct.Struct("<3d3f4f"), 4
FACTOR = struct.Struct("<45e")
MOST_SURER, MOST_SPEED_M_S = 30.0, 5.0
FIELDS_FALSE = (1, 1, 2, 4)  # of a promise, a report or an announcement


class Parts(msgspec.Struct):
    """Of a well-formed message."""

    head: bytearray  # with the name
    pose: bytearray
    slots: list[bytearray]  # promises and announcements
    reports: list[bytearray]

    @classmethod
    def of(cls, data: bytes) -> "Parts":
        _, version, _, _, _, name_size, count = wire.HEADER.unpack_from(data)
        whole, pose = bytearray(data), wire.HEADER_BYTES + name_size
        first, size = pose + wire.BODY_BYTES, wire.PROMISE_BYTES
        end = first + count * size
        reports, report_size = data[end : end + 2] if version > 1 else (0, 0)
        return cls(
            whole[:pose],
            whole[pose:first],
            [whole[at : at + size] for at in range(first, end, size)],
            [whole[end + 2 + k * report_size :][:report_size] for k in range(reports)],
        )

    def rename(self, name: bytes) -> None:
        self.head[NAME_SIZE_BYTE], self.head[wire.HEADER_BYTES :] = len(name), name

    def joined(self) -> bytes:
        """All but the tag."""
        self.head[SLOTS_BYTE] = len(self.slots)
        sizes = bytes((len(self.reports), wire.REPORT_BYTES)) if self.head[VERSION_BYTE] > 1 else b""
        return b"".join([self.head, self.pose, *self.slots, sizes, *self.reports])


class Forger:
    """Holds the fleet's key, if there is one."""

    def __init__(self, keys: str | None, seed: int = 0) -> None:
        self._signer, self._seed = Signer(None if keys is None else parse_keys(keys)), seed

    def with_lies(self, data: bytes, reader: str, faults: Sequence[Fault]) -> list[bytes]:
        """The message; and with false links, one more from a car that is not there, as it takes three to interfere.

        Each lie stays the same while it lasts, as one that flickered would be easier to see through.
        """
        if not (lies := [fault for fault in faults if fault.kind.startswith("false_")]):
            return [data]
        messages, ours = [parts := Parts.of(data)], name_tag(reader)
        for lie in lies:
            dice = random.Random(f"{self._seed} {lie.kind} {lie.at_s}")
            if lie.kind == "false_pose":
                _falsify_pose(parts.pose, dice, lie.amount)
            elif lie.kind == "false_report":
                for report in parts.reports:
                    _falsify_report(report, dice)
            elif lie.kind == "false_promise":
                _falsify_slots([slot for slot in parts.slots if slot.startswith(ours)], dice, NAME_TAG_BYTES)
            else:
                messages.append(ghost := Parts.of(data))
                ghost.rename(GHOST)
                _falsify_pose(ghost.pose, dice, lie.amount)
                for each in (parts, ghost):
                    _falsify_slots([slot for slot in each.slots if not slot.startswith(ours)], dice, MARK_BYTES)
        return [self._signer.sign(each.joined()) for each in messages]

    def as_of_0_2(self, data: bytes, reader: str) -> bytes | None:
        """What of a message release 0.2.0 has words for: the pose, and the promise to its reader. None if nothing."""
        if data[VERSION_BYTE] != 1:
            return None
        parts = Parts.of(data)
        parts.pose[wire.FLAGS_BYTE] &= ~wire.SPEAKS_2
        parts.slots = [slot for slot in parts.slots if slot.startswith(name_tag(reader))]
        return self._signer.sign(parts.joined())

    def old_bystander(self, data: bytes, by_m: float) -> bytes:
        """From a car of release 0.2.0 that drives this far from the message's sender, and serves no one."""
        parts = Parts.of(data)
        parts.rename(GHOST)
        parts.head[VERSION_BYTE], parts.slots, parts.reports = 1, [], []
        parts.pose[wire.FLAGS_BYTE] &= ~wire.SPEAKS_2
        _falsify_pose(parts.pose, random.Random(self._seed), by_m)
        return self._signer.sign(parts.joined())


def _falsify_pose(pose: bytearray, dice: random.Random, by_m: float) -> None:
    """Elsewhere; and as may be, moving and facing otherwise, and surer of it all."""
    values = np.array(MOTION.unpack_from(pose, MOTION_BYTE))
    position, velocity, attitude = values[:3], values[3:6], values[6:]
    up = position / np.linalg.norm(position)
    aside = np.cross(up, [dice.gauss(0, 1) for _ in range(3)])
    aside /= np.linalg.norm(aside)
    position += by_m * aside
    velocity += dice.choice((0, 1)) * dice.uniform(0, MOST_SPEED_M_S) * aside
    turn = Rotation.from_rotvec(dice.choice((0, 1)) * dice.uniform(-math.pi, math.pi) * up)
    attitude[:] = np.roll((turn * Rotation.from_quat(np.roll(attitude, -1))).as_quat(), 1)
    MOTION.pack_into(pose, MOTION_BYTE, *values)
    surer, at = MOST_SURER ** (dice.choice((0, 1)) * dice.random()), len(pose) - FACTOR.size
    FACTOR.pack_into(pose, at, *(value / surer for value in FACTOR.unpack_from(pose, at)))


def _falsify_report(report: bytearray, dice: random.Random) -> None:
    values = np.frombuffer(report, "<f2", offset=NAME_TAG_BYTES)
    eirps = len(values) - EIRPS  # They count as one field.
    for field in dice.sample(range(eirps + 1), dice.choice(FIELDS_FALSE)):
        span = slice(field, field + 1 if field < eirps else None)
        factor, term = dice.choice((0, -1, 0.1, 1, 1, 10)), dice.choice((0, 0, 1, dice.uniform(-30, 30)))
        values[span] = (factor * values[span].astype(float) + term).clip(-1e4, 1e4)


def _falsify_slots(slots: Sequence[bytearray], dice: random.Random, from_byte: int) -> None:
    """In pairs of bytes, which are a promise's fields, and span a few of an announcement's."""
    fields = dice.sample(range((wire.PROMISE_BYTES - from_byte) // 2), dice.choice(FIELDS_FALSE))
    false = [dice.choice((0, 1, dice.randrange(700), dice.randrange(7000), dice.randrange(1 << 16))) for _ in fields]
    for slot in slots:
        np.frombuffer(slot, "<u2", offset=from_byte)[fields] = false
