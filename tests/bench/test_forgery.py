"""A liar's messages, and an old release's, as a node reads them."""

import math

import numpy as np
import pytest

from onboard.bench.forgery import Forger
from onboard.core.bulletin import Bulletin
from onboard.core.neighbour import EIRPS, Promise, Report
from onboard.core.pose import Pose
from onboard.peers import wire
from onboard.peers.exchange import Exchange
from onboard.peers.keys import Keys
from onboard.peers.settings import PeerSettings
from onboard.sim.faults import Fault
from onboard.support.journal import Journal

KEYS = Keys(bytes(range(32))).text()
POSE = Pose.from_local(100.0, (0.8, 0.2, 50.0), covariance_local=np.eye(9))


def exchange(name, speaks_2=True):
    return Exchange(name, PeerSettings(), KEYS, 1, Journal(), speaks_2=speaks_2)


def message(speaks_2=True):
    promise, report = Promise("us", 101.0, 20.0, 0.1, 0.1), Report(*[0.5] * 24, eirps_dbm=(3.0,) * EIRPS)
    return exchange("peer", speaks_2).encode(100.0, POSE, [promise], {"us": report}, Bulletin(announced=True))


def parts_of(data):
    read = wire.decode(data, "us")
    pose = read.pose and read.pose.data.tolist()
    return {"pose": pose, "promise": read.promise, "report": read.report, "links": read.slots[wire.PROMISE_BYTES :]}


@pytest.mark.parametrize("subject", ["pose", "promise", "report", "links"])
def test_a_lie_is_signed_steady_and_about_its_subject_alone(subject):
    true, believed = parts_of(message()), 0
    for seed in range(30):
        forger, faults = Forger(KEYS, seed), [Fault(f"false_{subject}", 0.0), Fault("gnss_loss", 0.0)]
        told = forger.with_lies(message(), "us", faults)
        assert told == forger.with_lies(message(), "us", faults) and all(map(exchange("us").admits, told))
        assert [wire.decode(data, "us").name for data in told] == ["peer", "ghost"][: 1 + (subject == "links")]
        if (false := parts_of(told[0]))["pose"]:  # Otherwise no car could mean it, and it is refused.
            changed = [part for part in true if false[part] != true[part]]
            assert changed in ([], [subject])
            believed += len(changed)
        if subject == "pose":
            assert math.dist(wire.decode(told[0], "us").pose.position, POSE.position) == pytest.approx(30)
    assert believed > 15


def test_an_old_release_knows_only_the_pose_and_the_promise_of_version_1():
    assert Forger(KEYS).as_of_0_2(message(), "us") is None
    old = Forger(KEYS).as_of_0_2(message(speaks_2=False), "us")
    assert exchange("us").admits(old) and not wire.decode(old, "us").speaks_2
    assert parts_of(old) == parts_of(message()) | {"report": None, "links": b""}
    bystander = wire.decode(Forger(KEYS).old_bystander(message(), 20.0), "us")
    assert (bystander.name, bystander.speaks_2, bystander.slots) == ("ghost", False, b"") and bystander.pose
