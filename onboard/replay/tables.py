"""pose.csv and beam.csv."""

import functools
import operator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from onboard.beam.command import BeamCommand
from onboard.core.pose import LOCAL_COLUMNS, SIZE, Pose, to_local
from onboard.core.text import text_cell
from onboard.jit import Array, kernel

BATCH = 512
MAX_CELL_BYTES = 24
_POSE_DECIMALS = {"time_s": 4, "lat_deg": 9, "lon_deg": 9, "heading_known": 0, "resets": 0}


@kernel
def _print_number(value: float, decimals: int, out: NDArray[np.uint8], at: int) -> int:
    """As "%.*f" does, ten times faster; nothing for a value that is not finite or has over 18 digits."""
    scaled = abs(value) * 10.0**decimals + 0.5
    if not scaled < 1e18:
        return at
    whole = int(scaled)
    if value < 0 and whole > 0:
        out[at] = ord("-")
        at += 1
    digits = decimals + 1
    while whole >= 10**digits:
        digits += 1
    end = at + digits + (decimals > 0)
    at = end
    for place in range(digits):
        if place == decimals and decimals > 0:
            at -= 1
            out[at] = ord(".")
        at -= 1
        out[at] = ord("0") + whole % 10
        whole //= 10
    return end


@kernel
def _print_poses(poses: Array, decimals: NDArray[np.int64], out: NDArray[np.uint8]) -> int:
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


def _beam_format(column: str) -> str:
    if column == "outage":
        return "%.2e"
    for suffix, pattern in (("_s", "%.4f"), ("_deg", "%.3f"), ("_dbm", "%.2f"), ("_db", "%.2f"), ("_m", "%.2f")):
        if column.endswith(suffix):
            return pattern
    return "%s"


class BeamTable:
    COLUMNS = BeamCommand.__struct_fields__
    _cells = operator.attrgetter(*COLUMNS)
    _safe = staticmethod(functools.lru_cache(maxsize=256)(text_cell))

    def __init__(self, path: Path) -> None:
        self._file = path.open("w", encoding="utf-8", newline="")
        self._file.write(",".join(self.COLUMNS) + "\n")
        self._templates: dict[tuple[type, ...], str] = {}
        self._text_columns = self.COLUMNS.index("peer"), self.COLUMNS.index("limit")

    def add(self, command: BeamCommand) -> None:
        cells = list(self._cells(command))
        for column in self._text_columns:
            cells[column] = self._safe(cells[column])
        shape = tuple(map(type, cells))
        if shape not in self._templates:
            # "%.0s" swallows a None.
            patterns = [
                "%.0s" if cell is None else _beam_format(c) for cell, c in zip(cells, self.COLUMNS, strict=True)
            ]
            self._templates[shape] = ",".join(patterns) + "\n"
        self._file.write(self._templates[shape] % tuple(cells))

    def close(self) -> None:
        self._file.close()
