"""Going through long tables in bounded memory, and thinning them without hiding the worst."""

import math
from collections.abc import Iterator

import numpy as np

from onboard.scoring.geodesy import Array, Track
from onboard.scoring.tracks import joined, rows

MARGIN_S = 3.0  # either side of a window, so that holes and the rows in force are seen across its edges
LEAST_BIN_S, LEAST_GAP_S = 0.05, 0.5
_DECIMALS = {"dbm": 1, "db": 2}  # by the unit that ends a column's name; any other has 3


class Cursor:
    """Hands out a table's rows, window after window."""

    def __init__(self, pieces: Iterator[Track]) -> None:
        self._pieces = pieces
        self._held = next(pieces)

    def window(self, from_s: float, to_s: float) -> Track:
        """The rows between these times and the margins, and one more on each side."""
        pieces = [self._held]
        while pieces[-1]["time_s"].max(initial=-np.inf) <= to_s + MARGIN_S and (piece := next(self._pieces, None)):
            pieces = [*pieces, piece] if piece["time_s"].min(initial=np.inf) >= from_s - MARGIN_S else [piece]
        held = joined(pieces)
        self._held = rows(held, slice(max(np.searchsorted(held["time_s"], from_s - MARGIN_S) - 1, 0), None))
        return rows(self._held, slice(np.searchsorted(self._held["time_s"], to_s + MARGIN_S, "right") + 1))

    def next_row_s(self, from_s: float) -> float:
        """The first row's time at or after the end of the last window."""
        time_s = self._held["time_s"]
        return float(time_s[time_s >= from_s].min(initial=np.inf))


class Thinned:
    """Keeps one whole row of each stretch of time: the worst. So every point drawn is a real sample."""

    def __init__(self, least_bin_s: float) -> None:
        self.bin_s = LEAST_BIN_S * max(math.ceil(least_bin_s / LEAST_BIN_S), 1)
        self._kept: list[Track] = []

    def add(self, track: Track, badness: Array) -> None:
        bins = np.floor(track["time_s"] / self.bin_s)
        order = np.lexsort((-badness, bins))
        if len(order):
            self._kept.append(rows(track, order[np.unique(bins[order], return_index=True)[1]]))

    def add_groups(self, track: Track, badness: Array) -> None:
        """With the worst row, keeps all the others of its instant."""
        bins = np.floor(track["time_s"] / self.bin_s)
        order = np.lexsort((-badness, bins))
        if len(order):
            worst_s = track["time_s"][order[np.unique(bins[order], return_index=True)[1]]]
            self._kept.append(rows(track, np.isin(track["time_s"], worst_s)))

    def plain(self, zero_s: float, *, cut: bool = False) -> dict[str, list[float]] | None:
        """Rounded lists, with times counted from `zero_s`. With `cut`, an empty row breaks the line at each gap."""
        if not self._kept:
            return None
        track = joined(self._kept)
        time_s = track["time_s"] - zero_s
        gaps = np.flatnonzero(np.diff(time_s) > (max(2 * self.bin_s, LEAST_GAP_S) if cut else np.inf)) + 1
        track = {name: np.insert(cells, gaps, np.nan) for name, cells in track.items()}
        track["time_s"] = np.insert(time_s, gaps, time_s[gaps - 1] + self.bin_s)
        return {name: cells.round(_DECIMALS.get(name.rpartition("_")[2], 3)).tolist() for name, cells in track.items()}


class Histogram:
    STEP = 0.1
    EDGES = np.arange(-100.0, 200.0, STEP)

    def __init__(self) -> None:
        self._counts = np.zeros(len(self.EDGES), int)

    def add(self, values: Array) -> None:
        """NaN counts as the lowest value."""
        places = np.searchsorted(self.EDGES, np.nan_to_num(values.ravel(), nan=-np.inf)).clip(max=len(self.EDGES) - 1)
        self._counts += np.bincount(places, minlength=len(self.EDGES))

    def cdf(self) -> tuple[Array, Array]:
        """Values, and the share of samples at or below each."""
        used = self._counts > 0
        return self.EDGES[used], np.cumsum(self._counts[used]) / max(self._counts.sum(), 1)

    def share_to(self, value: float) -> float:
        return float(self._counts[value + self.STEP > self.EDGES].sum() / max(self._counts.sum(), 1))

    def median(self) -> float | None:
        values, shares = self.cdf()
        middle = np.searchsorted(shares, 0.5)
        return float(values[middle]) if middle < len(values) and values[middle] > self.EDGES[0] else None
