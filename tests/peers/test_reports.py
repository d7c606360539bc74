"""Version 2 of the message."""

import hashlib
import math
import re
import struct

import numpy as np
import pytest
from msgspec.structs import replace

from onboard.core.neighbour import MAX_LINKS, Promise, Report
from onboard.core.pose import Pose
from onboard.peers import wire
from onboard.peers.exchange import Exchange
from onboard.peers.keys import Keys, key_id
from onboard.peers.settings import PeerSettings
from onboard.service.cells import topic_of
from onboard.service.udp import LARGEST
from onboard.support.journal import Journal
from tests.conftest import ROOT

KEY, T = bytes(range(32)), 1.75e9
POSE = Pose.from_local(T, (1, 1, 0), covariance_local=np.eye(9))
# In the order of the manual's table. Each is a number that a half-precision float holds exactly.
FIELDS = {
    "locked": 1.0,
    "searching": 0.0,
    "effect_s": 2**-8,
    "step_s": 2**-7,
    "gain_db": 21.5,
    "width_az": 0.125,
    "width_el": 0.25,
    "offset_az": 2**-5,
    "offset_el": -(2**-6),
    "sd_az": 2**-9,
    "sd_el": 2**-10,
    "path_gain_db": -12.5,
    "lag_s": 3 * 2**-8,
    "toward_x": 0.5,
    "toward_y": -0.75,
    "toward_z": 0.4375,
    "toward_sd": 3 * 2**-7,
    "antenna_x_m": 1.5,
    "antenna_y_m": -0.5,
    "antenna_z_m": 0.75,
    "next_x_m": -2.0,
    "next_y_m": 0.375,
    "next_z_m": 0.625,
    "next_s": 2**-4,
}
EIRPS_DBM = tuple(k - 3.5 for k in range(12))
REPORT = Report(**FIELDS, eirps_dbm=EIRPS_DBM)


def exchange(name, speaks_2=True, journal=None):
    return Exchange(name, PeerSettings(), Keys(KEY).text(), 7, journal or Journal(), speaks_2=speaks_2)


def by_the_tables(readers=("other", "me"), more=b"", size=None):
    factor = [float(i == j) for i in range(9) for j in range(i + 1)]
    data = b"VX\2" + key_id(KEY) + struct.pack("<IqBB", 9, int(T * 1e6), 4, 0) + b"lead"
    data += struct.pack("<f3d3f4f8e2B45e", 0, 6378137, 0, 0, 0, 0, 0, 1, 0, 0, 0, *[0] * 6, 1, 2, 0x83, 5, *factor)
    data += bytes([len(readers), size or 80 + len(more)])
    for reader in readers:
        numbers = [*FIELDS.values(), *EIRPS_DBM] if reader == "me" else [math.nan] * 36
        data += (hashlib.blake2s(reader.encode(), digest_size=8).digest() + struct.pack("<36e", *numbers) + more)[:size]
    return data + hashlib.blake2s(data, key=KEY, digest_size=16).digest()


def heard(data, name="me"):
    """The peer, or why it was refused."""
    (me := exchange(name, journal=(journal := Journal()))).receive(T, None, data)
    return next(iter(me.neighbours(T)), None) or next(iter(journal.counts)).rpartition(".")[2]


@pytest.mark.parametrize("more", [b"", b"\xff" * 32], ids=["today", "with later fields"])
def test_a_message_written_from_the_specification_alone_is_understood(more):
    peer = heard(by_the_tables(more=more))
    assert (peer.name, peer.pose.flags, peer.report) == ("lead", 3, REPORT)


def test_we_write_what_the_specification_says():
    data = exchange("lead").encode(T, POSE, [], {"me": REPORT})
    assert data[-16 - 82 : -16] == by_the_tables(["me"])[-16 - 82 : -16] and len(data) == 201 + 4 + 80
    table = (ROOT / "docs/wire.md").read_text().partition("## Reports")[2].partition("\n## ")[0]
    assert sum(int(count or 1) for count in re.findall(r"\| (?:(\d+) )?f16 \|", table)) == len(FIELDS) + len(EIRPS_DBM)


def test_reports_that_do_not_add_up():
    assert heard(by_the_tables(size=78)) == heard(by_the_tables(["me"] * 9)) == "malformed"
    assert heard(by_the_tables(["other"])).report is None


@pytest.mark.parametrize(
    "lie",
    [{"lag_s": math.nan}, {"path_gain_db": 1e9}, {"gain_db": 80}, {"width_el": 0}, {"sd_az": -1}, {"next_x_m": 50}],
)
def test_an_impossible_report(lie):
    assert heard(exchange("you").encode(T, POSE, [], {"me": replace(REPORT, **lie)})) == "impossible"


def test_the_longest_message_fits_every_buffer():
    names = "abcdefgh"[:MAX_LINKS]
    promises, reports = [Promise(name, T + 0.3, 17.0, 0.1, 0.2) for name in names], dict.fromkeys(names, REPORT)
    data = exchange("n" * 32).encode(T, POSE, promises, reports)
    assert len(data) == 1145 and heard(data, "h").report == REPORT
    assert len(data) <= 1232 and len(data) <= wire.LONGEST < LARGEST  # No IPv6 path fragments the first.
    limit = int(re.search(r"max_packet_size (\d+)", (ROOT / "systemd/mosquitto.conf").read_text())[1])
    assert wire.LONGEST + 5 + len(topic_of("p" * 600, (-1.0, -1.0, -1.0))) <= limit


def without_the_flag(data):
    """As release 0.2.0 would have sent it."""
    body = bytearray(data[:-16])
    body[wire.HEADER.size + data[17] + wire.FLAGS_BYTE] &= 0x7F
    return bytes(body) + hashlib.blake2s(body, key=KEY, digest_size=16).digest()


@pytest.mark.parametrize(("favourites", "plain", "version"), [((), True, 2), ((), False, 1), (("b",), False, 2)])
def test_only_an_old_node_that_we_may_serve_takes_our_reports(favourites, plain, version):
    me = Exchange("me", PeerSettings(), Keys(KEY).text(), 7, Journal(), favourites, speaks_2=True)
    data = exchange("other", speaks_2=False).encode(T, POSE, [])
    me.receive(T, None, data if plain else without_the_flag(data))
    assert (data[2], me.encode(T, POSE, [], {})[2]) == (1, version)


def test_two_nodes_that_fell_back_do_not_hold_each_other_there():
    a, b, old = exchange("a"), exchange("b"), exchange("old", speaks_2=False)
    versions = []
    for k in range(6):
        (pose := POSE.copy()).time_s = time_s = T + 0.6 * k
        for sender in (a, b) if k else (old, a, b):
            data = sender.encode(time_s, pose, [], {})
            data = without_the_flag(data) if sender is old else data
            versions.append((data[2], bool(data[wire.HEADER.size + data[17] + wire.FLAGS_BYTE] & 0x80)))
            for receiver in (a, b):
                receiver.receive(time_s, None, data)
    assert versions == [(1, False)] + [(1, True)] * 8 + [(2, True)] * 4
