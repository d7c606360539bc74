"""Among several nodes, links come and go by choice. Which times are a link's, and what the map shows of each."""

import itertools
import math
from enum import IntEnum

import numpy as np

from onboard.beam.command import Limit, LinkState
from onboard.report.source import Window
from onboard.scoring.geodesy import Array, Track
from onboard.scoring.reading import LIMITS, STATES
from onboard.scoring.tracks import Flags, in_force, rows

UNSERVED, INTERFERENCE = LIMITS.index(Limit.UNSERVED), LIMITS.index(Limit.INTERFERENCE)
REFUSAL_S = 1.5  # an `off` that says "unserved" comes about once a second, and holds until the next
HAND_OVER_S = 0.5  # by which one end may start or end a link before the other
MISSED_S = 2.5  # for which a link that was lost, and not given up, counts as down
POSE_STALE_S = 0.3
MAX_MOMENTS, LEAST_MOMENT_S = 600, 0.1


class Mark(IntEnum):
    """What the map shows of a pair. Within one of its moments, the highest counts."""

    NONE = 0
    UNSERVED = 1
    UP = 2
    OFF_TARGET = 3
    GIVES_WAY = 4
    OUT = 5


def command_at(beam: Track, time_s: Array, stale_s: float) -> Track:
    """The command in force, with the limit of a refusal kept until the next."""
    command = in_force(beam, time_s, stale_s)
    refused = np.isnan(command["time_s"]) & (_held(beam, "limit", time_s, REFUSAL_S) == UNSERVED)
    command["limit"][refused], command["limited"][refused] = UNSERVED, 1
    return command


def either(commands: list[Track], column: str, code: int) -> Flags:
    return np.asarray(np.any([end[column] == code for end in commands], axis=0))


def apart(time_s: Array, windows: list[Window], beams: list[Track], commands: list[Track]) -> Flags:
    """Where the two had no link by choice: one did not serve the other, or both had let it go."""
    silent = np.array([np.isnan(end["power_dbm"]) for end in commands])
    chosen = silent.all(axis=0) | either(commands, "state", STATES.index(LinkState.STARTING))
    lost = np.zeros(len(time_s), bool)
    for window, beam, is_silent in zip(windows, beams, silent, strict=True):
        sent = rows(beam, np.isfinite(beam["power_dbm"]))
        chosen |= is_silent & np.isfinite(_held(sent, "time_s", time_s + HAND_OVER_S, 2 * HAND_OVER_S))
        last_state = _held(sent, "state", time_s, MISSED_S)
        no_pose = np.isnan(_held(window.poses, "time_s", time_s, POSE_STALE_S))
        lost |= is_silent & ((last_state == STATES.index(LinkState.COASTING)) | (np.isfinite(last_state) & no_pose))
    return np.asarray(either(commands, "limit", UNSERVED) | (silent.any(axis=0) & chosen & ~lost))


def _held(track: Track, column: str, time_s: Array, stale_s: float) -> Array:
    return in_force({name: track[name] for name in ("time_s", column)}, time_s, stale_s)[column]


def moments_of(start_s: float, end_s: float) -> Array:
    """The times at which the map shows the nodes. Each stands for the stretch until the next."""
    if not start_s < end_s:
        return np.zeros(1)
    step_s = LEAST_MOMENT_S * math.ceil((end_s - start_s) / MAX_MOMENTS / LEAST_MOMENT_S)
    return np.arange(start_s, end_s, step_s)


class Marks:
    """A pair's mark and channel at each of the map's moments."""

    def __init__(self, moments_s: Array) -> None:
        self._moments_s = moments_s
        self._marks, self._channels = np.zeros(len(moments_s), np.int8), np.full(len(moments_s), -1, np.int8)

    def add_refusals(self, time_s: Array, commands: list[Track]) -> None:
        np.maximum.at(self._marks, self._moment(time_s[either(commands, "limit", UNSERVED)]), Mark.UNSERVED)

    def add(self, time_s: Array, commands: list[Track], bad: Flags) -> None:
        unsure = either(commands, "limited", 1) | either(commands, "tracking", 0)
        gives_way = either(commands, "limit", INTERFERENCE)
        marks = np.select([gives_way, bad, unsure], [Mark.GIVES_WAY, Mark.OUT, Mark.OFF_TARGET], Mark.UP)
        np.maximum.at(self._marks, self._moment(time_s), marks.astype(np.int8))
        known = np.isfinite(channel := commands[0]["channel"])
        self._channels[self._moment(time_s[known])] = channel[known]

    def runs(self) -> list[list[int]]:
        """Of each stretch with a mark: its first moment, the one after its last, the mark, and the channel or −1."""
        cuts = [0, *(np.flatnonzero(np.diff(self._marks) | np.diff(self._channels)) + 1).tolist(), len(self._marks)]
        runs = (
            [first, end, self._marks.item(first), self._channels.item(first)] for first, end in itertools.pairwise(cuts)
        )
        return [run for run in runs if run[2]]

    def _moment(self, time_s: Array) -> np.ndarray[tuple[int, ...], np.dtype[np.intp]]:
        return (np.searchsorted(self._moments_s, time_s, "right") - 1).clip(0)
