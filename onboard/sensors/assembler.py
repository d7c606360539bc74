"""Gathers the signals of one sensor from its frames, which may come in any order and at unlike rates."""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import ClassVar

from onboard.core.events import Frame
from onboard.sensors.reasons import Reason
from onboard.sensors.signal import EXTENDED, Signal, pgn_of
from onboard.sensors.tap import Gate, Tap
from onboard.support.bounds import clamp
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

STALE_S = 0.25  # a value that has waited this long for the rest belongs to another instant
SENDER_LOST_S = 2.0
SLOWER = 1.5  # times the quickest part's period: such a part is not waited for
NO_FRAME_SIZE = 1000  # bytes: more than any frame has, so that `read_plain` always declines
STRADDLE = 0.75  # of a period: a longer wait within a set is the pause between two bursts


class SignalReason(StrEnum):
    NO_VALUE = "can.refused.no_value"  # one value of a frame whose others are used
    REPEATED_FIX = "gnss.refused.repeated"


class Part(Stateful):
    """The signals that one kind of frame brings."""

    STATE = ("sender", "heard_s", "period_s", "count")

    def __init__(self, signal: Signal, bit: int) -> None:
        self.signal, self.bit = signal, bit
        self.taps: list[tuple[int, Signal, float, float]] = []
        self.size = 0
        self._plain: list[tuple[int, float, float, int, int, int, float, float]] = []
        self.sender: tuple[str, int] | None = None
        self.heard_s, self.period_s, self.count = -math.inf, math.inf, 0

    def add(self, slot: int, signal: Signal, factor: float) -> None:
        self.taps.append((slot, signal, signal.scale * factor, signal.offset * factor))
        alike = all(other.order == self.signal.order for _, other, _, _ in self.taps)
        self.size = max(self.size, signal.size) if alike else NO_FRAME_SIZE
        self._plain = [(slot, scale, offset, *other.layout(self.size)) for slot, other, scale, offset in self.taps]

    def read_plain(self, data: bytes, values: list[float]) -> bool:
        """The usual case, at a third of the cost. Returns False if any signal needs a closer look."""
        if len(data) < self.size:
            return False
        word = int.from_bytes(data[: self.size], self.signal.order)
        for slot, scale, offset, shift, mask, sign, lowest, highest in self._plain:
            raw = ((word >> shift & mask) ^ sign) - sign
            if not lowest < raw < highest:
                return False
            values[slot] = raw * scale + offset
        return True

    def hear(self, time_s: float) -> None:
        if self.count:
            interval = clamp(time_s - self.heard_s, 0.0, 3 * self.period_s + 0.01)
            weight = 1 / self.count if self.count < 30 else 1 / 30
            self.period_s = interval if self.count == 1 else self.period_s + weight * (interval - self.period_s)
        self.heard_s = time_s
        self.count += 1


class Assembler(Stateful):
    """`values` has a slot for each tap, in SI units. A slot whose tap is None stays at zero.

    The slot of an optional tap is NaN while it has no value. Without any other's there is no set.
    """

    STATE: ClassVar[tuple[str, ...]] = (
        *("parts", "gates", "values", "saturated", "flagged", "fresh"),
        *("_terms", "_told", "_pending", "_awaited", "_last_s", "_straddles"),
    )

    def __init__(
        self,
        table: str,
        taps: Sequence[Tap | None],
        valid: Sequence[Gate],
        origin: tuple[str | None, int | None],
        journal: Journal,
    ) -> None:
        """`valid` all hold while the sensor is well. `origin` is the channel and J1939 address to listen to."""
        self._table, self._valid, self._journal = table, valid, journal
        self._channel, self._address = origin
        parts: dict[tuple[object, ...], Part] = {}
        self.bits = [0] * len(taps)  # of each slot's parts
        self._taps = list(taps)  # of each term: the first ones in their slots, and the others after them
        self._formulas: list[tuple[int, Tap, list[int]]] = []  # slot, tap, and where its terms are
        self.gates = list(valid)
        for slot, each in enumerate(taps):
            if each is None:
                continue
            places = [slot, *range(len(self._taps), len(self._taps) + len(each.terms) - 1)]
            self._taps += [each] * (len(places) - 1)
            for place, (signal, factor) in zip(places, each.terms, strict=True):
                kind = signal.key, signal.selector and signal.selector.name, signal.selected_by
                part = parts.setdefault(kind, Part(signal, 1 << len(parts)))
                part.add(place, signal, factor)
                self.bits[slot] |= part.bit
            if not each.is_plain:
                self._formulas.append((slot, each, places))
                self.gates += [*each.negative_if, *each.valid_if]
        self._terms = [0.0] * len(self._taps) if self._formulas else []  # else they go straight into `values`
        self._gates_of: dict[tuple[int, bool], list[Gate]] = {}
        self._told: set[str] = set()
        self.parts = list(parts.values())
        self.everything = (1 << len(parts)) - 1
        self.values = [0.0] * len(taps)
        self.saturated = 0  # the parts whose last frame had a signal at the end of its range
        self.flagged = False  # the sensor says that its values are not valid
        self.fresh = 0  # the parts that are new in the last whole set
        self._pending, self._awaited, self._last_s, self._straddles = 0, self.everything, -math.inf, 0

    def route(self, channel: str, key: int) -> tuple[bool, list[Part]]:
        """Whether frames with this id carry a flag, and which parts they may carry."""
        if self._channel not in (None, channel):
            return False, []
        if gates := [gate for gate in self.gates if self._matches(gate.signal, key)]:
            self._gates_of[key & ~EXTENDED, key >= EXTENDED] = gates
        return bool(gates), [part for part in self.parts if self._matches(part.signal, key)]

    def read_flag(self, frame: Frame, parts: Sequence[Part]) -> None:
        """`parts` are those of the same frame. A sender whose values are not used has no say."""
        sender = frame.channel, frame.can_id & 0xFF
        for part in parts:
            if part.sender != sender and part.sender is not None and abs(frame.time_s - part.heard_s) <= SENDER_LOST_S:
                return
        for gate in self._gates_of[frame.can_id, frame.extended]:
            gate.read(frame.data)
        self.flagged = False
        for gate in self._valid:
            self.flagged |= gate.holds is False

    def take(self, part: Part, frame: Frame) -> bool:
        """Returns whether `values` now holds a whole new set."""
        data, time_s, values = frame.data, frame.time_s, self._terms or self.values
        if part.signal.selector and not part.signal.present(data):
            return False
        sender = frame.channel, frame.can_id & 0xFF
        if sender != part.sender and not self._adopt(part, sender, time_s):
            return False
        self.saturated &= ~part.bit
        if not (part.read_plain(data, values) or self._read_closely(part, data, values)):
            self._journal.count(Reason.BAD_FRAME)
            self._pending &= ~part.bit
            return False
        if self.everything == 1:  # One frame brings the whole set.
            part.heard_s, part.count, self.fresh = time_s, 1, 1
        else:
            part.hear(time_s)
            if not self._completes(part, time_s):
                return False
        return not self._formulas or self._work_out()

    def shut_gates(self) -> list[Gate]:
        """Those that keep a set from being whole."""
        needed = [tap for _, tap, _ in self._formulas if not tap.optional]
        return [gate for tap in needed for gate in tap.shut_gates()]

    def drop(self, tap: Tap, why: str) -> None:
        """Count a value that is not used. It is told once, as a receiver may lack its course at every stop."""
        if self.flagged:  # The whole set is void.
            return
        if tap.setting in self._told:
            self._journal.count(SignalReason.NO_VALUE)
            return
        self._told.add(tap.setting)
        text = f"{tap.signal.name} {why} at times. {tap.setting} is not used then."
        self._journal.tell(SignalReason.NO_VALUE, text, only_once=True)

    def silent(self, time_s: float) -> list[Part]:
        """The parts whose values are too old to stand in for fresh ones."""
        return [part for part in self.parts if not time_s - part.heard_s <= min(3 * part.period_s, 1.0) + STALE_S]

    def _read_closely(self, part: Part, data: bytes, values: list[float]) -> bool:
        for place, signal, scale, offset in part.taps:
            raw, tap = signal.raw(data), self._taps[place]
            assert tap is not None
            if raw is None or (raw in tap.placeholders and signal is tap.signal):
                if not tap.optional:
                    return False
                values[place] = math.nan
                self.drop(tap, 'is "not available"')
                continue
            values[place] = raw * scale + offset
            # A size whose sign is sent apart begins at zero, which is no end of its range.
            if raw == signal.highest or (raw == signal.lowest and not tap.negative_if):
                self.saturated |= part.bit
        return True

    def _work_out(self) -> bool:
        terms = self._terms
        self.values = values = terms[: len(self.values)]
        for slot, tap, places in self._formulas:
            values[slot] = tap.value([terms[place] for place in places])
            if math.isnan(values[slot]):
                if not tap.optional:
                    unheard = any(gate.holds is None for gate in tap.negative_if)
                    self._journal.count(Reason.INCOMPLETE if unheard else Reason.BAD_FRAME)
                    return False
                if failed := [gate for gate in tap.valid_if if gate.holds is False]:
                    self.drop(tap, f"is flagged by {failed[0].signal.name}")
        return True

    def _matches(self, signal: Signal, key: int) -> bool:
        if not (signal.key & key & EXTENDED and (signal.j1939 or self._address is not None)):
            return signal.key == key
        return pgn_of(signal.key) == pgn_of(key) and self._address in (None, key & 0xFF)

    def _adopt(self, part: Part, sender: tuple[str, int], time_s: float) -> bool:
        """Keep to one sender: two sensors' values mixed would be a silent misread."""
        if part.sender is None or abs(time_s - part.heard_s) > SENDER_LOST_S:
            part.sender = sender
            return True
        setting, used, other = ("channel", f'"{part.sender[0]}"', f'"{sender[0]}"')
        if sender[0] == part.sender[0]:
            setting, used, other = "source_address", f"0x{part.sender[1]:02X}", f"0x{sender[1]:02X}"
        self._journal.tell(
            Reason.TWO_SENDERS,
            f"{part.signal.name} comes from both {used}, which is used, and {other}. "
            f"Choose with {self._table}.{setting}.",
        )
        return False

    def _completes(self, part: Part, time_s: float) -> bool:
        waited_s, self._last_s = time_s - self._last_s, time_s
        if self._pending & part.bit or not self._awaited & part.bit:
            quickest_s = min(other.period_s for other in self.parts if time_s - other.heard_s < SENDER_LOST_S)
            self._awaited = sum(
                other.bit
                for other in self.parts
                if other.period_s <= SLOWER * quickest_s and time_s - other.heard_s <= 3 * quickest_s + 0.01
            )
        elif self._pending & self._awaited:
            # Sets that keep spanning the pause between bursts pair one instant's frames with the next one's.
            self._straddles += waited_s > STRADDLE * part.period_s
            if self._straddles > 2 or waited_s > STALE_S:
                self._journal.count(Reason.INCOMPLETE)
                self._pending = self._straddles = 0
        elif waited_s > part.period_s / 2:
            self._straddles = 0
        self._pending |= part.bit
        if self._awaited & ~self._pending:
            return False
        self.fresh, self._pending = self._pending, 0
        return True
