"""A node's beam.csv, snr.csv and probes.csv. Each is read once, however many peers it has rows about."""

import csv
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from onboard.scoring.geodesy import Track
from onboard.scoring.reading import BEAM_NUMBERS, beam_flags
from onboard.scoring.tracks import rows
from onboard.support.text import text_cell

PIECE_ROWS = 2048
NOTHING_DB = -200.0  # stands for an empty cell of SNR: nothing was heard
STEPPED_BACK_S = 0.5  # rows this much out of order follow a step of GNSS time, and beam.csv leaves them out too
PROBE_COLUMNS = ("azimuth_deg", "elevation_deg", "width_az_deg", "width_el_deg", "snr_db")


def command_pieces(path: Path, peers: Sequence[str]) -> Iterator[Track]:
    """`peer` is an index into `peers`. There is at least one piece, which may be empty."""
    found = _cells(path, peers, ("state", "limit", *BEAM_NUMBERS))
    while True:
        table = list(itertools.islice(found, PIECE_ROWS))
        numbers = np.array([(peer, *(cell or "nan" for cell in cells[2:])) for peer, cells in table], float)
        flags = beam_flags([cells[0] for _, cells in table], [cells[1] for _, cells in table])
        yield dict(zip(("peer", *BEAM_NUMBERS), numbers.reshape(-1, 1 + len(BEAM_NUMBERS)).T, strict=True)) | flags
        if len(table) < PIECE_ROWS:
            return


def radio_pieces(path: Path, peers: Sequence[str], columns: Sequence[str]) -> Iterator[Track]:
    """The same for what the radio heard, put in order of time."""
    names, found, last_s = ("peer", "time_s", *columns), _levels(path, peers, columns), -math.inf
    while True:
        table = list(itertools.islice(found, PIECE_ROWS))
        piece = dict(zip(names, np.array(table, float).reshape(-1, len(names)).T, strict=True))
        piece = rows(piece, np.argsort(piece["time_s"], kind="stable"))
        piece["time_s"] = piece["time_s"].clip(min=last_s)
        last_s = piece["time_s"].max(initial=last_s)
        yield piece
        if len(table) < PIECE_ROWS:
            return


def peers_in(path: Path, peers: Sequence[str], columns: Sequence[str]) -> set[str]:
    """Those that a table with these columns has rows about."""
    found: set[str] = set()
    for peer, _ in _cells(path, peers, columns):
        found.add(peers[peer])
        if len(found) == len(peers):
            break
    return found


def by_peer(track: Track, peers: Sequence[str]) -> dict[str, Track]:
    return {peers[int(peer)]: rows(track, track["peer"] == peer) for peer in np.unique(track["peer"])}


def _levels(path: Path, peers: Sequence[str], columns: Sequence[str]) -> Iterator[list[float]]:
    newest_s = -math.inf
    for peer, (stamp, *cells) in _cells(path, peers, ("time_s", *columns)):
        try:
            numbers = [peer, time_s := float(stamp), *(float(cell or NOTHING_DB) for cell in cells)]
        except ValueError:
            continue
        if math.isfinite(sum(numbers)) and time_s > newest_s - STEPPED_BACK_S:
            newest_s = max(newest_s, time_s)
            yield numbers


def _cells(path: Path, peers: Sequence[str], columns: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    if not path.is_file():
        return
    numbers = {next(csv.reader([text_cell(peer)]))[0]: number for number, peer in enumerate(peers)}
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.reader(line for line in file if line.endswith("\n"))  # A power cut leaves half a line.
        header = next(reader, [])
        if not {"peer", *columns} <= set(header):
            return
        at_peer, *places = map(header.index, ("peer", *columns))
        for row in reader:
            if len(row) == len(header) and row[at_peer] in numbers:
                yield numbers[row[at_peer]], [row[at] for at in places]
