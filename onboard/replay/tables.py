"""pose.csv and beam.csv."""

from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from onboard.beam.command import BeamCommand
from onboard.core.packing import float_from_bits
from onboard.core.pose import LOCAL_COLUMNS, SIZE, Pose, to_local
from onboard.core.text import text_cell
from onboard.jit import Array, Bytes, kernel

BATCH = 512
MAX_CELL_BYTES = 24
MAX_TEXT_BYTES = 255
_POWERS = 10 ** np.arange(19)
_POSE_DECIMALS = {"time_s": 4, "lat_deg": 9, "lon_deg": 9, "heading_known": 0, "resets": 0}


@kernel
def _print_number(value: float, decimals: int, out: Bytes, at: int) -> int:
    """As "%.*f" does, ten times faster; nothing for a value that is not finite or has over 18 digits."""
    scaled = abs(value) * _POWERS[decimals] + 0.5
    if not scaled < 1e18:
        return at
    whole = int(scaled)
    if value < 0 and whole > 0:
        out[at] = ord("-")
        at += 1
    digits = decimals + 1
    while whole >= _POWERS[digits]:
        digits += 1
    end = at + digits + (decimals > 0)
    at = end
    for place in range(digits):
        if place == decimals and decimals > 0:
            at -= 1
            out[at] = ord(".")
        at -= 1
        tens = np.int64(np.uint64(whole) // np.uint64(10))  # Unsigned division is the quicker.
        out[at], whole = ord("0") + whole - 10 * tens, int(tens)
    return end


@kernel
def _print_poses(poses: Array, decimals: NDArray[np.int64], out: Bytes) -> int:
    row = np.empty(len(decimals))
    at = 0
    for start in range(0, len(poses), SIZE):
        to_local(poses[start : start + SIZE], row)
        for column in range(len(row)):
            at = _print_number(row[column], decimals[column], out, at) + 1
            out[at - 1] = ord(",")
        out[at - 1] = ord("\n")
    return at


class PoseTable:
    def __init__(self, path: Path) -> None:
        self.rows = 0
        self._file = path.open("wb")
        self._file.write(",".join(LOCAL_COLUMNS).encode() + b"\n")
        self._waiting: list[Array] = []
        self._decimals = np.array([_POSE_DECIMALS.get(name, 4) for name in LOCAL_COLUMNS])
        self._text = np.empty(BATCH * len(LOCAL_COLUMNS) * MAX_CELL_BYTES, np.uint8)

    def add(self, pose: Pose) -> None:
        self._waiting.append(pose.data)
        if len(self._waiting) == BATCH:
            self._flush()

    def close(self) -> None:
        with self._file:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            length = _print_poses(np.concatenate(self._waiting), self._decimals, self._text)
            self.rows += len(self._waiting)
            self._waiting.clear()
            self._file.write(self._text[:length].data)


@kernel
def _print_rows(packed: bytes, decimals: NDArray[np.int64], out: Bytes) -> int:
    """From rows in MessagePack, each an array of 16 cells or more: nil, a double, a small count or a short text."""
    place = at = 0
    while place < len(packed):
        place += 3
        for column in range(len(decimals)):
            kind = packed[place]
            size = 8 if kind == 0xCB else 2 if kind == 0xCD else 1 if kind in (0xCC, 0xD9) else 0
            bits = int(np.int64(0 if size else kind))
            for k in range(size):
                bits = bits << 8 | int(np.int64(packed[place + 1 + k]))
            place += 1 + size
            if kind == 0xD9 or 0xA0 <= kind < 0xC0:
                for _ in range(bits if size else bits - 0xA0):
                    out[at], at, place = packed[place], at + 1, place + 1
            elif kind != 0xC0:
                at = _print_number(float_from_bits(bits) if size == 8 else float(bits), decimals[column], out, at)
            out[at], at = ord(","), at + 1
        out[at - 1] = ord("\n")
    return at


def _beam_decimals(column: str) -> int:
    by_suffix = {"s": 4, "deg": 3, "dbm": 2, "db": 2, "m": 2, "outage": 10}
    return by_suffix.get(column.rpartition("_")[2], 0)


class BeamTable:
    """Formatting in Python would cost as much as working out the beams."""

    COLUMNS = BeamCommand.__struct_fields__

    def __init__(self, path: Path) -> None:
        self._file = path.open("wb")
        self._file.write(",".join(self.COLUMNS).encode() + b"\n")
        self._waiting: list[BeamCommand] = []
        self._pack = msgspec.msgpack.Encoder(enc_hook=float).encode
        self._decimals = np.array([_beam_decimals(column) for column in self.COLUMNS])
        self._text = np.empty(BATCH * (len(self.COLUMNS) * MAX_CELL_BYTES + 2 * MAX_TEXT_BYTES), np.uint8)

    def add(self, command: BeamCommand) -> None:
        self._waiting.append(command)
        if len(self._waiting) == BATCH:
            self._flush()

    def close(self) -> None:
        with self._file:
            self._flush()

    def _flush(self) -> None:
        commands = self._waiting
        if any(text_cell(peer) != peer for peer in {command.peer for command in commands}):
            commands = [msgspec.structs.replace(command, peer=text_cell(command.peer)) for command in commands]
        packed = b"".join(map(self._pack, map(msgspec.structs.astuple, commands)))
        length = _print_rows(packed, self._decimals, self._text)
        self._waiting.clear()
        self._file.write(self._text[:length].data)
