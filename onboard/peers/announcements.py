"""A bulletin, carried in the slots of a message that its promises leave free. docs/wire.md is the specification.

An announcement is as long as a promise and is addressed to no one, so every release passes over it.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from onboard.core.bulletin import (
    ANY_CHANNEL,
    FIXED,
    GUESSED,
    MAX_ANNOUNCED,
    NOTHING_DBM,
    SECTORS,
    Announcement,
    Bulletin,
)
from onboard.core.neighbour import MAX_LINKS
from onboard.peers import wire
from onboard.support.bounds import greater, lesser
from onboard.support.snapshot import Stateful, storable

MARK = b"\0ANN"
SLOT = wire.PROMISE.size
LASTS_S = 1.0  # with no announcement, after which a node counts as an older one
GOLDEN = (math.sqrt(5) - 1) / 2


class Scale(NamedTuple):
    """A code of `bits` stands for least + code · step, or for least · 2^(code · step) if it is logarithmic."""

    bits: int
    least: float = 0.0
    step: float = 1.0
    logarithmic: bool = False

    def code(self, value: float) -> int:
        """Rounded up."""
        above = math.log2(max(value, self.least) / self.least) if self.logarithmic else value - self.least
        return math.ceil(lesser(greater(0, above / self.step - 1e-6), (1 << self.bits) - 1))

    def value(self, code: int) -> float:
        return self.least * 2 ** (code * self.step) if self.logarithmic else self.least + code * self.step


_WIDTH, _POWER = Scale(7, math.radians(0.1), 3 / 32, True), Scale(10, NOTHING_DBM, 0.25)
_RANGE = Scale(8, 1.0, 1 / 24, True)
# Of an Announcement's numbers, in their order. The sender's own come after them.
_SCALES = (
    *(Scale(32), Scale(3), Scale(1), Scale(1), Scale(5), Scale(5)),
    *(Scale(8, -30.0, 0.5), _WIDTH, _WIDTH, Scale(4, 0.0, 0.5), _RANGE),
    *(_POWER, _POWER, Scale(8, NOTHING_DBM), Scale(8, NOTHING_DBM), Scale(6, -40.0)),
    *(Scale(6, -63.0),) * SECTORS,
)
_LINK_BITS = sum(scale.bits for scale in _SCALES)
_SEAT, _SEATS, _REACH, _CHANNELS = 0, 4, 4 + MAX_ANNOUNCED, 12 + MAX_ANNOUNCED  # where each starts, after those
_ANY_RANGE = (1 << _RANGE.bits) - 1


class _Slot(NamedTuple):
    seat: int  # the link's place in the bulletin, which it keeps for life
    seats: int  # a bit for each that is taken
    reach_m: float
    channels: int
    link: Announcement | None


def _write_link(link: Announcement) -> int:
    values = link.data.tolist()
    return _pack(_SCALES[:-SECTORS], values[:-SECTORS]) | _write_sectors(tuple(values[-SECTORS:]))


@functools.lru_cache(maxsize=256)
def _write_sectors(levels_db: tuple[float, ...]) -> int:
    """They change only with the beam."""
    return _pack(_SCALES[-SECTORS:], levels_db) << sum(scale.bits for scale in _SCALES[:-SECTORS])


def _pack(scales: Sequence[Scale], values: Sequence[float]) -> int:
    packed = 0
    for scale, value in zip(reversed(scales), reversed(values), strict=True):
        packed = packed << scale.bits | scale.code(value)
    return packed


@functools.lru_cache(maxsize=1024)
def _read(slot: bytes) -> _Slot:
    packed, values = int.from_bytes(slot[len(MARK) :], "little"), []
    for scale in _SCALES:
        values.append(scale.value(packed & (1 << scale.bits) - 1))
        packed >>= scale.bits
    link = Announcement()
    link.data[:] = values
    link.kind = min(link.kind, FIXED)  # One from a later release counts as one that cannot be moved.
    link.channel, link.next_channel = min(link.channel, ANY_CHANNEL), min(link.next_channel, ANY_CHANNEL)
    seat, seats, reach = packed & 15, packed >> _SEATS & (1 << MAX_ANNOUNCED) - 1, packed >> _REACH & _ANY_RANGE
    reach_m = math.inf if reach == _ANY_RANGE else _RANGE.value(reach) * bool(reach)
    return _Slot(seat, seats, reach_m, packed >> _CHANNELS & 0xFFFF, link if seats >> seat & 1 else None)


@functools.lru_cache(maxsize=256)
def _guess(slot: bytes) -> Announcement | None:
    """What an older node's promise gives away of its link."""
    if (promise := wire.read_promise(slot, "")) is None:
        return None
    link = Announcement()
    link.peer, link.kind, link.gain_db = int.from_bytes(slot[:4], "little"), GUESSED, promise.gain_db
    link.channel = link.next_channel = ANY_CHANNEL
    link.width_az, link.width_el = promise.width_az + 2 * promise.offset_az, promise.width_el + 2 * promise.offset_el
    link.lever_m = math.hypot(*promise.antenna_m)
    return link


@storable
class Board(msgspec.Struct, gc=False):
    """One peer's bulletin, put together from its messages, each of which may carry only a part."""

    bulletin: Bulletin = Bulletin()
    to_us: Announcement | None = None
    seated: dict[int, Announcement] = {}
    slots: bytes | None = None  # of the last message
    announced_s: float = -math.inf

    def read(self, message: wire.Message, our_tag: int) -> None:
        slots = message.slots
        if slots == self.slots and self.bulletin.announced and slots.find(MARK) >= 0:  # quicker than `in`
            self.announced_s = message.sent_s
            return
        parts = [slots[at : at + SLOT] for at in range(0, len(slots), SLOT)]
        if heard := [_read(part) for part in parts if part.startswith(MARK)]:
            seated = self.seated | {slot.seat: slot.link for slot in heard if slot.link}
            _, seats, reach_m, channels, _ = heard[-1]
            self.seated = {seat: link for seat, link in seated.items() if seats >> seat & 1}
            self.bulletin = Bulletin(reach_m, channels, tuple(self.seated.values()), announced=True)
            self.to_us = next((link for link in self.seated.values() if link.peer == our_tag), None)
            self.announced_s = message.sent_s
        elif message.sent_s > self.announced_s + LASTS_S:
            guessed = tuple(filter(None, map(_guess, parts)))
            self.bulletin = Bulletin(0.0 if parts or message.reports else math.inf, 0, guessed)
            self.to_us, self.seated = None, {}
        self.slots = slots


class Announcer(Stateful):
    STATE = ("_seats", "_turn")

    def __init__(self) -> None:
        self._seats: dict[int, int] = {}  # by the peer's tag
        self._turn = 0
        self._written: tuple[Bulletin | None, list[bytes]] = None, []

    def slots(self, bulletin: Bulletin, owed: list[bytes], kept: list[bytes]) -> list[bytes]:
        """What one message carries. Promises that are `owed` go into each; those that their readers have `kept` from
        the last message may take turns with the announcements, in an order that no thinning of messages can follow."""
        if bulletin is not self._written[0]:
            self._written = bulletin, self._write(bulletin)
        waiting, room = kept + self._written[1], MAX_LINKS - len(owed)
        if len(waiting) > room:
            self._turn += 1
            first = int(self._turn * GOLDEN % 1 * len(waiting))
            waiting = [waiting[(first + k * len(waiting) // room) % len(waiting)] for k in range(room)]
        return owed + waiting

    def _write(self, bulletin: Bulletin) -> list[bytes]:
        seats = {link.peer: self._seats[link.peer] for link in bulletin.links if link.peer in self._seats}
        for link in bulletin.links:
            if link.peer not in seats:
                seats[link.peer] = min({*range(MAX_ANNOUNCED)} - {*seats.values()})
        self._seats = seats
        own = sum(1 << seat for seat in seats.values()) << _SEATS
        own |= _RANGE.code(bulletin.reach_m) << _REACH | bulletin.channels << _CHANNELS
        packed = [_write_link(link) | (own | seats[link.peer] << _SEAT) << _LINK_BITS for link in bulletin.links]
        return [MARK + each.to_bytes(SLOT - len(MARK), "little") for each in packed or [own << _LINK_BITS]]
