"""A link is an agreement."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from onboard.core.neighbour import Neighbour
from tests.beam.scene import car, controller
from tests.beam.street import Street

APART = {"interference": False, "car_loss_db": (0.0, 0.0)}


@pytest.mark.parametrize("feedback", ["none", "probes"])
@pytest.mark.parametrize("reason", [{"peers": ("c",)}, {"max_links": 1}])
def test_a_car_that_its_peer_does_not_serve_says_so_and_is_off(reason, feedback):
    places = {"a": (0.0, 0.0), "b": (0.0, 50.0), "c": (0.0, 70.0)}
    street = Street(places, {"a": {"peers": ("b",)}, "b": reason, "c": {"peers": ("b",)}}, feedback=feedback)
    assert set(street.run(3.0)) == {("b", "c"), ("c", "b")}
    said = [(command.state, command.limit) for at_s, name, command, _ in street.log if name == "a" and at_s > 0.5]
    assert said == [("off", "unserved")] * 3
    assert all(command.power_dbm == -100 for name, command, _ in street.since(0.0) if name == "a")
    beams, neighbours = street.cars["a"].beams, street.cars["a"].neighbours
    assert beams.sharing(neighbours)["unserved"] == ["b"] and "b keeps no link" in beams.complaint()
    assert [notice.topic for notice in street.journals["a"].notices] == ["beam.unserved"]


def test_the_refused_car_is_taken_once_there_is_room():
    street = Street({"a": (0.0, 0.0), "b": (0.0, 50.0), "c": (0.0, 70.0)}, max_links=1)
    street.run(1.0)
    del street.cars["c"], street.on_air["c", "b"]
    assert set(street.run(3.0)) == {("a", "b"), ("b", "a")} and street.holding() == {"ab"}


def test_a_car_that_is_not_heard_sends_the_least_and_claims_nothing():
    street = Street({"a": (0.0, 0.0), "b": (0.0, 50.0)})
    street.meddle = lambda name, datagram: datagram if name == "b" else b"noise"
    street.run(1.5)
    assert {(c.limit, c.power_dbm, c.outage) for _, c, _ in street.since(0.0)} == {("unserved", -100, 1.0)}
    assert "does not answer" in street.journals["a"].notices[-1].text


def test_a_beacon_that_promises_nothing_is_listened_to_and_not_sent_to():
    beams, beacon = controller(), [Neighbour("b", car(north=40), 0.0, None)]
    commands = [beams.step(k / 50, 0.0, car(), beacon)[0] for k in range(60)]
    assert (commands[10].limit, commands[-1].limit, commands[-1].power_dbm) == ("", "unserved", -100)
    assert commands[-1].azimuth_deg == pytest.approx(0, abs=0.01)


def greedy(places, most):
    """The stable matching: the nearest pairs first."""
    links = set()
    for a, b in sorted(itertools.combinations(places, 2), key=lambda ends: math.dist(*map(places.get, ends))):
        if all(sum(name in link for link in links) < most for name in (a, b)):
            links.add((a, b))
    return links


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.sampled_from([0.0, 0.3]))
def test_cars_that_each_pick_their_nearest_end_up_matched(seed, most, loss):
    places = dict(zip("abcdefg", map(tuple, np.random.default_rng(seed).uniform(0, 200, (7, 2)).tolist()), strict=True))
    street = Street(places, max_links=most, loss=loss, step_s=0.05, **APART)
    on_air = street.run(4.0)
    assert {(b, a) for a, b in on_air} == set(on_air) and "unserved" not in {c.limit for c in on_air.values()}

    def worst_m(name):
        ranges_m = [math.dist(places[a], places[b]) for a, b in on_air if a == name]
        assert len(ranges_m) <= most
        return max(ranges_m) if len(ranges_m) == most else math.inf

    # No two would both rather have each other, by more than the favour that a link in use has.
    for a, b in itertools.combinations(places, 2):
        assert (a, b) in on_air or math.dist(places[a], places[b]) > 0.79 * min(worst_m(a), worst_m(b))


def test_a_queue_pairs_off_from_its_closest_cars():
    places = {name: (0.0, 10.0 * 1.7**k) for k, name in enumerate("abcdef")}
    street = Street(places, max_links=1, step_s=0.05, **APART)
    assert {ends for ends in street.run(3.0) if ends[0] < ends[1]} == greedy(places, 1)


def test_a_link_is_handed_over_with_no_unwarned_outage():
    street = Street({"a": (0.0, 0.0), "b": (0.0, 40.0), "c": (10.0, -90.0, 20.0)}, max_links=1, step_s=0.01, **APART)
    street.run(1.0)
    assert street.holding() == {"ab"}
    street.run(3.5)
    assert street.holding() == {"ac"} and street.unwarned() == 0
    assert max(sum(name == "a" for at, name, c, _ in group if c.state != "off") for _, group in by_time(street)) == 1


def by_time(street):
    return itertools.groupby(street.log, key=lambda row: row[0])


def test_eight_links_are_all_announced_though_their_promises_fill_the_message():
    places = {f"p{k}": (50 * math.cos(k * math.pi / 4), 50 * math.sin(k * math.pi / 4)) for k in range(8)}
    street = Street(
        places | {"hub": (0.0, 0.0)},
        {name: {"peers": ("hub",)} for name in places},
        loss=0.2,
        step_s=0.01,
        car_loss_db=(0.0, 0.0),
    )
    street.run(1.0)
    assert len(street.holding()) == 8 and street.unwarned() == 0
    hub = next(peer for peer in street.cars["p0"].neighbours if peer.name == "hub")
    assert len(hub.bulletin.links) == 8
