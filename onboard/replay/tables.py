"""pose.csv and beam.csv."""

import operator
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Generic, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from onboard.beam.command import BEAM_COLUMNS, BeamCommand
from onboard.core.pose import LOCAL_COLUMNS, Pose, to_local
from onboard.support.jit import Array, Bytes, kernel
from onboard.support.packing import float_from_bits
from onboard.support.text import text_cell

BATCH = 512
MAX_CELL_BYTES = 24
MAX_TEXT_BYTES = 255
_POWERS = 10 ** np.arange(19)
_POSE_DECIMALS = {"time_s": 4, "lat_deg": 9, "lon_deg": 9, "heading_known": 0, "resets": 0}
_BEAM_DECIMALS = {"s": 4, "deg": 3, "dbm": 2, "db": 2, "m": 2, "outage": 10}  # by the end of a column's name
_pack = msgspec.msgpack.Encoder(enc_hook=float).encode
_beam_cells = operator.attrgetter(*BEAM_COLUMNS)
Row = TypeVar("Row")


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
    for k in range(len(poses)):
        to_local(Pose(poses[k]), row)
        for column in range(len(row)):
            at = _print_number(row[column], decimals[column], out, at) + 1
            out[at - 1] = ord(",")
        out[at - 1] = ord("\n")
    return at


@kernel
def _print_rows(packed: bytes, decimals: NDArray[np.int64], out: Bytes) -> int:
    """From MessagePack arrays of 16 cells or more: nil, a double, a small count or a short text."""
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


class _Table(ABC, Generic[Row]):
    """Rows are printed in batches by compiled code: in Python that would cost as much as working them out."""

    def __init__(self, path: Path, decimals: dict[str, int]) -> None:
        self.rows = 0
        self._file = path.open("wb")
        self._file.write(",".join(decimals).encode() + b"\n")
        self._waiting: list[Row] = []
        self._decimals = np.array(list(decimals.values()))
        self._text = np.empty(BATCH * (len(decimals) * MAX_CELL_BYTES + 2 * MAX_TEXT_BYTES), np.uint8)

    def add(self, row: Row) -> None:
        self._waiting.append(row)
        if len(self._waiting) == BATCH:
            self._flush()

    def close(self) -> None:
        with self._file:
            self._flush()

    @abstractmethod
    def _print(self, rows: list[Row]) -> int:
        """Into the text, whose length it returns."""

    def _flush(self) -> None:
        rows, self._waiting = self._waiting, []
        if rows:
            self.rows += len(rows)
            self._file.write(self._text[: self._print(rows)].data)


class PoseTable(_Table[Pose]):
    def __init__(self, path: Path) -> None:
        super().__init__(path, {column: _POSE_DECIMALS.get(column, 4) for column in LOCAL_COLUMNS})

    def _print(self, rows: list[Pose]) -> int:
        poses = np.concatenate([pose.data for pose in rows]).reshape(len(rows), -1)
        return _print_poses(poses, self._decimals, self._text)


class BeamTable(_Table[BeamCommand]):
    def __init__(self, path: Path) -> None:
        super().__init__(path, {column: _BEAM_DECIMALS.get(column.rpartition("_")[2], 0) for column in BEAM_COLUMNS})

    def _print(self, rows: list[BeamCommand]) -> int:
        if any(text_cell(peer) != peer for peer in {command.peer for command in rows}):
            rows = [msgspec.structs.replace(command, peer=text_cell(command.peer)) for command in rows]
        return _print_rows(b"".join(map(_pack, map(_beam_cells, rows))), self._decimals, self._text)
