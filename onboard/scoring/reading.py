"""Reads pose.csv and reference.csv, piece by piece, also as a spreadsheet saves them."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn, TextIO

import numpy as np

from onboard.beam.command import BEAM_COLUMNS, Limit, LinkState
from onboard.core.pose import LOCAL_COLUMNS
from onboard.scoring.geodesy import Array, Track
from onboard.scoring.tracks import joined, rows
from onboard.support.errors import UsageError
from onboard.support.files import marked_encoding

REFERENCE_COLUMNS = LOCAL_COLUMNS[:7]
BEAM_NUMBERS = tuple(name for name in BEAM_COLUMNS if name not in ("peer", "state", "limit"))
LIMITS, STATES = tuple(Limit), tuple(LinkState)
PIECE_ROWS = 1024  # A report holds a piece of two files for every node.
MAX_TITLE_LINES = 20
LONGEST_LINE = 1 << 18  # more than a cell may hold, so a longer one is refused without being read whole
_DELIMITERS = ",;\t|"
_BLANKS = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_PADDING = " \t\xa0\u202f\u200b\ufeff\ufffd\x1a\0'\""
_MOST = {"time_s": 1e11, "lat_deg": 90.0, "lon_deg": 360.0, "height_m": 1e5, "pitch_deg": 90.0}


def read_reference(path: Path) -> Track:
    return joined(list(reference_pieces(path)))


def pose_pieces(path: Path) -> Iterator[Track]:
    """At least one piece, which may be empty."""
    for piece in _pieces(path, LOCAL_COLUMNS):
        yield {name: piece.numbers(name) for name in LOCAL_COLUMNS}


def beam_flags(states: Sequence[str], limits: Sequence[str]) -> Track:
    """Of commands: `tracking` and `limited` as 0 or 1, and `limit` and `state` as indices."""
    codes = {limit.value: code for code, limit in enumerate(LIMITS)}
    state_codes = {state.value: code for code, state in enumerate(STATES)}
    return {
        "state": np.array([state_codes.get(state, np.nan) for state in states], float),
        "tracking": np.array([state == LinkState.TRACKING for state in states], float),
        "limit": np.array([codes.get(limit, np.nan) for limit in limits], float),
        "limited": np.array([limit != "" for limit in limits], float),
    }


def reference_pieces(path: Path) -> Iterator[Track]:
    """Rows with no position are left out. Angles may be empty, or their columns absent."""
    last_s, count, repeats = -np.inf, 0, 0
    for piece in _pieces(path, REFERENCE_COLUMNS[:4]):
        # No latitude reaches a thousand, so a comma in one is the decimal mark.
        piece.decimal_comma = any("," in cell for cell in piece.cells("lat_deg"))
        track = {name: piece.numbers(name) for name in REFERENCE_COLUMNS}
        for name, column in track.items():
            if (beyond := np.abs(column) > _MOST.get(name, 720.0)).any():
                piece.refuse(int(beyond.argmax()), name, "is out of range. Check the decimal mark and the columns")
        placed = np.isfinite(sum(track[name] for name in REFERENCE_COLUMNS[:4]))
        piece.keep(placed.tolist())
        track = rows(track, placed)
        step_s = np.diff(track["time_s"], prepend=last_s)
        if (step_s < 0).any():
            piece.refuse(int((step_s < 0).argmax()), "time_s", "is earlier than the row before. Sort by time")
        count, repeats = count + len(step_s), repeats + int((step_s == 0).sum())
        if repeats > max(count / 4, 1):
            piece.refuse(int((step_s == 0).argmax()), "time_s", "repeats. Save the times with all their decimals")
        last_s = track["time_s"].max(initial=last_s)
        yield rows(track, step_s > 0)
    if not count:
        raise UsageError(f"{path}: no row has a time and a position. Fill it in, or remove the file.")


class _Piece:
    def __init__(self, path: Path, header: list[str], lines: list[int], table: list[list[str]]) -> None:
        self._path, self._header, self._lines, self._table = path, header, lines, table
        self.decimal_comma = False

    def keep(self, wanted: Sequence[bool]) -> None:
        self._lines = list(itertools.compress(self._lines, wanted))
        self._table = list(itertools.compress(self._table, wanted))

    def cells(self, name: str) -> list[str]:
        if name not in self._header:
            return [""] * len(self._table)
        column = self._header.index(name)
        return [row[column] for row in self._table]

    def numbers(self, name: str) -> Array:
        cells = self.cells(name)
        if not self.decimal_comma:
            try:
                return np.array([cell or "nan" for cell in cells], float)
            except ValueError:
                pass  # Look closer, cell by cell.
        return np.array([self._number(row, name, cell) for row, cell in enumerate(cells)], float)

    def refuse(self, row: int, name: str, fault: str) -> NoReturn:
        raise UsageError(f"{self._path}, line {self._lines[row]}: {name} {self.cells(name)[row][:40]!r} {fault}.")

    def _number(self, row: int, name: str, cell: str) -> float:
        text = cell.strip(_PADDING).replace("−", "-")
        if text.casefold() in _BLANKS:
            return np.nan
        point, group = ",." if self.decimal_comma else ".,"
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group} '\xa0\u202f\u2019]\d{{3}})+([{point}]\d*)?", text):
            text = re.sub(rf"[^-\d{point}]", "", text)
        if not re.fullmatch(rf"[-+]?(\d+[{point}]?\d*|[{point}]\d+)([eE][-+]?\d+)?", text):
            self.refuse(row, name, f"is not a number like 12{point}5. Save plain numbers, with one decimal mark")
        return float(text.replace(point, "."))


def _pieces(path: Path, required: Sequence[str]) -> Iterator[_Piece]:
    try:
        with path.open("rb") as raw:
            encoding = marked_encoding(raw.read(64)) or "utf-8"
        with path.open(encoding=encoding, errors="replace", newline="") as file:
            header, delimiter, above = _header(file, path, required)
            reader = csv.reader(iter(lambda: file.readline(LONGEST_LINE), ""), delimiter=delimiter)
            lines, table = [], []
            for row in reader:
                if not "".join(row).strip(_PADDING) or row[0].startswith("#"):
                    continue
                if len(row) != len(header):
                    row = _fitted(row, len(header), f"{path}, line {above + reader.line_num}")
                lines.append(above + reader.line_num)
                table.append(row)
                if len(table) == PIECE_ROWS:
                    yield _Piece(path, header, lines, table)
                    lines, table = [], []
            yield _Piece(path, header, lines, table)
    except OSError as error:
        raise UsageError(f"{path}: cannot read it: {error.strerror}. Check the path.") from None
    except csv.Error as error:
        raise UsageError(f"{path}: not readable as CSV: {error}. Save it as CSV again.") from None


def _fitted(row: list[str], width: int, where: str) -> list[str]:
    if "".join(row[width:]).strip(_PADDING):
        raise UsageError(f"{where}: more cells than the header has. With decimal commas, separate cells by semicolons.")
    return (row + [""] * width)[:width]


def _header(file: TextIO, path: Path, required: Sequence[str]) -> tuple[list[str], str, int]:
    """The column names, the delimiter, and the header's line number."""
    for number in range(1, MAX_TITLE_LINES + 1):
        line = file.readline(1 << 16)
        for delimiter in _DELIMITERS:
            names = [
                re.sub(r"[\s-]+", "_", cell.strip(_PADDING + "#\r\n")).casefold() for cell in line.split(delimiter)
            ]
            if "time_s" not in names or len(names) < 2:
                continue
            if missing := [name for name in required if name not in names]:
                raise UsageError(
                    f"{path}, line {number}: the header lacks {', '.join(missing)}. Add or rename columns."
                )
            if twice := [name for name in REFERENCE_COLUMNS if names.count(name) > 1]:
                raise UsageError(f"{path}, line {number}: two columns are named {twice[0]}. Remove one.")
            return names, delimiter, number
    raise UsageError(f"{path}: no header row found. The first row should be {','.join(required)},...")
