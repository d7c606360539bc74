"""Several CAN logs as one stream in which time runs forward: parts of one log in turn, several buses side by side."""

import heapq
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from onboard.core.errors import UsageError
from onboard.core.events import Frame
from onboard.logs.canlog import CanLog

PEEK = 100
BACKWARD_S = 0.5  # a smaller step back is an adapter's disorder
LEAP_S = 86400.0
PAUSE_S = 5.0
SPLICE_S = 0.001
MAX_FRAMES_A_SECOND = 200_000
MAX_NOTES = 5


class CanSeries:
    def __init__(self, paths: Sequence[Path]) -> None:
        self.logs = [CanLog(path) for path in sorted(paths, key=_natural)]
        heads = {log: list(itertools.islice(log.frames(), PEEK)) for log in self.logs}
        self._first_s = {log: head[0].time_s for log, head in heads.items() if head}
        for log, first_s in self._first_s.items():
            if math.isnan(first_s):
                raise UsageError(f"{log.path} has no time stamps. Record it with `candump -l` or `candump -ta`.")
        for log in self.logs:
            if log.skipped and not heads[log]:
                raise UsageError(f"{log.notes()[-1]} None is a {log.format} frame. Export the log again.")
        self._in_turn = False
        for (one, first), (other, second) in itertools.pairwise(pair for pair in heads.items() if pair[1]):
            if abs(first[0].time_s - second[0].time_s) < 1 and _ids(first) == _ids(second):
                if [frame.data for frame in first] == [frame.data for frame in second]:
                    raise UsageError(f"{one.path} and {other.path.name} hold the same frames. Keep one of them.")
                self._in_turn = first[0].time_s < LEAP_S  # Each part counts from zero again.
        self.first_s = min(self._first_s.values(), default=None)
        self.ends_by_s = math.inf  # a pause that leads past this, such as the last fix, is a step of the clock
        self._steps: list[str] = []
        self._strays = 0

    def frames(self) -> Iterator[Frame]:
        self._steps = []
        shift_s, last_s = 0.0, self.first_s or 0.0
        count, counted_s = 0, last_s
        for frame in self._without_strays(self._merged()):
            frame.time_s += shift_s
            step_s = frame.time_s - last_s
            if not 0 <= step_s < PAUSE_S:
                if -BACKWARD_S < step_s < 0:
                    frame.time_s = last_s
                elif not 0 < step_s < LEAP_S or last_s < self.ends_by_s < frame.time_s:
                    if math.isnan(step_s):
                        continue
                    self._note_step(step_s, last_s)
                    shift_s, frame.time_s = shift_s + SPLICE_S - step_s, last_s + SPLICE_S
            last_s = frame.time_s
            count += 1
            if count == MAX_FRAMES_A_SECOND:
                if last_s - counted_s < 1:
                    raise UsageError(f"{self.logs[0].path}: over {count} frames in a second. Check its time stamps.")
                count, counted_s = 0, last_s
            yield frame

    def share_read(self) -> float:
        return sum(log.file.share_read * log.file.size for log in self.logs) / max(
            sum(log.file.size for log in self.logs), 1
        )

    def notes(self) -> list[str]:
        strays = [f"Left out {self._strays} CAN frames whose stamps fit neither neighbour."] * bool(self._strays)
        return [note for log in self.logs for note in log.notes()] + self._steps + strays

    def _note_step(self, step_s: float, last_s: float) -> None:
        if len(self._steps) < MAX_NOTES:
            since_s = last_s - (self.first_s or 0.0)
            self._steps.append(
                f"The CAN log's clock steps by {step_s:+.1f} s at {since_s:.1f} s; the step is taken out."
            )

    def _without_strays(self, frames: Iterator[Frame]) -> Iterator[Frame]:
        """One frame with a wrong stamp must not pass for a step of the clock."""
        self._strays, last_s = 0, self.first_s or 0.0
        for frame in frames:
            if abs(frame.time_s - last_s) > BACKWARD_S and (following := next(frames, None)):
                if abs(following.time_s - last_s) < BACKWARD_S:
                    self._strays += 1
                else:
                    yield frame
                frame = following
            last_s = frame.time_s
            yield frame

    def _merged(self) -> Iterator[Frame]:
        for log in self.logs:
            log.file.share_read = 0.0
        if self._in_turn or len(self._first_s) < 2:
            return itertools.chain.from_iterable(log.frames() for log in self._first_s)
        merged = heapq.merge(*map(self._when_due, self._first_s), key=lambda frame: frame.time_s)
        return (frame for frame in merged if frame.can_id >= 0)

    def _when_due(self, log: CanLog) -> Iterator[Frame]:
        """A stand-in first, so that the merge opens the file only when its time has come."""
        yield Frame(self._first_s[log], "", -1, False, b"")
        yield from log.frames()


def _natural(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _ids(frames: list[Frame]) -> int:
    """The commonest id, which tells two parts of one log from the logs of two buses."""
    ids = [frame.can_id for frame in frames]
    return min(sorted(set(ids)), key=lambda can_id: -round(ids.count(can_id) / 10))
