"""The truth of every command in force, sampled as the run goes on and kept for judging."""

from collections import defaultdict

import numpy as np

from onboard.sim.radio import levels
from onboard.sim.radio.world import World

SAMPLE_S = 0.007  # no multiple of a node's period, so that samples meet commands of every age
BATCH = 400  # samples that the buffer holds if every car sends to every other
MOST_ROWS = 200_000  # of the buffer
_KEPT = {
    "number": (levels.NUMBER, "i8"),
    "range_m": (levels.RANGE_M, "f4"),
    "snr_db": (levels.SNR_DB, "f4"),
    "alone_db": (levels.ALONE_DB, "f4"),
    "power_dbm": (levels.POWER_DBM, "f8"),
    "cause": (levels.CAUSE, "u1"),
    "panel": (levels.PANEL_NUMBER, "f4"),
}
_SAMPLE = np.dtype([(name, kind) for name, (_, kind) in _KEPT.items()])


class Logbook:
    """A link's number is its row in `World.commands`. Sample 0 is at `start_s`."""

    def __init__(self, world: World, start_s: float) -> None:
        self.next_s = start_s
        self._world, self._start_s, self._number, self._rows = world, start_s, 0, 0
        links = len(world.until_s)
        self._buffer = np.empty((max(min(BATCH * links, MOST_ROWS), links), levels.SAMPLE_SIZE))
        self._pieces: defaultdict[int, list[np.ndarray]] = defaultdict(list)

    def sample_until(self, time_s: float) -> None:
        """Note what the commands in force give at each sample's time before this one."""
        while self.next_s < time_s:
            if self._rows + len(self._world.until_s) > len(self._buffer):
                self._file()
            self._number, self._rows = levels.sample(
                self._world, self._start_s, SAMPLE_S, self._number, time_s, self._buffer, self._rows
            )
            self.next_s = self._start_s + self._number * SAMPLE_S

    def samples(self, link: int) -> np.ndarray:
        """In order of time, with the fields of _KEPT."""
        self._file()
        return np.concatenate([np.empty(0, _SAMPLE), *self._pieces[link]])

    def _file(self) -> None:
        rows, self._rows = self._buffer[: self._rows], 0
        order = np.argsort(rows[:, levels.LINK].astype(np.uint32), kind="stable")
        packed = np.empty(len(rows), _SAMPLE)
        with np.errstate(over="ignore"):  # A unit under test may ask for anything.
            for name, (column, _) in _KEPT.items():
                packed[name] = rows[order, column]
        links, starts = np.unique(rows[order, levels.LINK], return_index=True)
        for link, piece in zip(links.tolist(), np.split(packed, starts)[1:], strict=True):
            self._pieces[int(link)].append(piece)
