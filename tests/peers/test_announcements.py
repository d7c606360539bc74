"""Announcements, against the table in docs/wire.md."""

import hashlib
import math
import re
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.core.bulletin import GUESSED, Announcement, Bulletin, short_tag
from onboard.core.neighbour import Promise
from onboard.core.pose import Pose
from onboard.peers.keys import key_id
from tests.conftest import ROOT
from tests.peers.test_wire import KEY, T, exchange

TABLE = (ROOT / "docs/wire.md").read_text().partition("## Announcements")[2].partition("\n## ")[0]
BITS = {name: int(bits) for name, bits in re.findall(r"^\| ([a-z ]+) \| (\d+) \|", TABLE, re.MULTILINE)}
CODES = {"peer": int.from_bytes(hashlib.blake2s(b"me", digest_size=8).digest()[:4], "little"), "kind": 1, "measures": 1}
CODES |= {"channel": 3, "next channel": 16, "gain": 111, "azimuth width": 64, "elevation width": 96, "lever": 3}
CODES |= {"range": 120, "power": 442, "need": 430, "least": 50, "most": 128, "excess": 43}
CODES |= {"side lobes": sum((39 + k) << 6 * k for k in range(12)), "seats": 1, "reach": 144, "channels": 0b1010}
NUMBERS = [
    CODES["peer"],
    1,
    0,
    1,
    3,
    16,
    25.5,
    math.radians(6.4),
    math.radians(51.2),
    1.5,
    32,
    -39.5,
    -42.5,
    -100,
    -22,
    3,
]
NUMBERS += range(-24, -12)


def slot(**codes):
    packed, at = 0, 0
    for name, bits in BITS.items():
        packed, at = packed | (CODES | codes).get(name, 0) << at, at + bits
    return b"\0ANN" + packed.to_bytes(30, "little")


def by_the_tables(slots, time_s=T):
    factor = [float(i == j) for i in range(9) for j in range(i + 1)]
    data = b"VX\1" + key_id(KEY) + struct.pack("<IqBB", 9, round(time_s * 1e6), 4, len(slots)) + b"lead"
    data += struct.pack("<f3d3f4f8e2B45e", 0, 6378137, 0, 0, 0, 0, 0, 1, 0, 0, 0, *[0] * 6, 1, 2, 0x83, 5, *factor)
    data += b"".join(slots)
    return data + hashlib.blake2s(data, key=KEY, digest_size=16).digest()


def heard(*messages):
    me = exchange("me")
    for k, slots in enumerate(messages):
        me.receive(T + k * 0.4, None, by_the_tables(slots, T + k * 0.4))
    return me.neighbours(T + len(messages) * 0.4)[0]


def pose(time_s):
    return Pose.from_local(time_s, (0.0, 0.0, 0.0))


def test_one_written_from_the_specification_alone_is_understood():
    peer = heard([slot()])
    assert peer.to_us.data.tolist() == pytest.approx(NUMBERS) and peer.promise is None
    assert peer.bulletin == Bulletin(64.0, 0b1010, (peer.to_us,), announced=True)


def test_we_write_what_the_specification_says():
    (link := Announcement()).data[:] = NUMBERS
    data = exchange("lead").encode(T, pose(T), [], None, Bulletin(64.0, 0b1010, (link,), announced=True))
    assert data[2] == 1 and data[-16 - 34 : -16] == slot()


def test_a_seat_is_kept_until_it_is_dropped():
    first, second = slot(seats=0b101), slot(peer=7, seat=2, seats=0b101)
    assert [link.peer for link in heard([first], [second]).bulletin.links] == [CODES["peer"], 7]
    assert heard([first], [second], [slot(peer=7, seat=2, seats=0b100)]).to_us is None
    assert heard([first], [slot(seats=0, reach=255)]).bulletin == Bulletin(math.inf, 0b1010, announced=True)


def test_a_node_that_announces_nothing_is_made_out_from_its_promises():
    promise = exchange("x").encode(T, pose(T), [Promise("other", T + 9, 17.0, 0.1, 0.2)])[-16 - 34 : -16]
    assert heard([]).bulletin == Bulletin() and heard([slot()], [promise]).bulletin.announced
    bulletin = heard([slot()], [promise], [promise], [promise]).bulletin
    assert (bulletin.announced, bulletin.reach_m) == (False, 0)
    assert [(link.peer, link.kind, link.gain_db) for link in bulletin.links] == [(short_tag("other"), GUESSED, 17)]


@given(st.binary(min_size=30, max_size=30))
def test_any_bytes_give_finite_numbers(data):
    links = heard([b"\0ANN" + data]).bulletin.links
    assert all(math.isfinite(link.data.sum()) and link.kind < GUESSED and link.width_az > 0 for link in links)


@pytest.mark.parametrize("every", [1, 2, 10])
def test_every_link_gets_through_however_the_messages_are_thinned(every):
    links, sender, me = [Announcement() for _ in range(12)], exchange("lead"), exchange("me")
    for k, link in enumerate(links):
        link.peer = k
    promises = [Promise(f"old{k}", T + 9, 17.0, 0.1, 0.2) for k in range(5)]
    for k in range(12 * every):
        data = sender.encode(T + k / 100, pose(T), promises, None, Bulletin(links=tuple(links), announced=True))
        if k % every == 0:
            me.receive(T + k / 100, None, data)
    assert sorted(link.peer for link in me.neighbours(T + 1)[0].bulletin.links) == [*range(12)]
