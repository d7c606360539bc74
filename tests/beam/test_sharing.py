"""Several links on one channel: powers, giving way, channels, and cars in the way."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from onboard.beam.sharing.allocation import Claim, allocate
from tests.beam.scene import book
from tests.beam.street import THRESHOLD_DB, Street, pairs

ROW = {name: (0.0, 30.0 * k) for k, name in enumerate("abcd")}
CHAIN = pairs("ab", "bc", "cd")
# Two links side by side, the same way. Each receiver hears the other's sender almost as well as its own.
ABREAST = {"a": (0.0, 0.0), "b": (0.0, 60.0), "c": (2.5, -5.0), "d": (2.5, 70.0)}
BARE = {"car_loss_db": (0.0, 0.0)}  # The street's cars take nothing.


def solved(coupling, needs, most=1e9):
    claims = np.zeros((len(needs), Claim.SIZE))
    for row, need in zip(claims, needs, strict=True):
        claim = Claim(row)
        claim.need, claim.had, claim.most, claim.excess = need, 1.0, most, 1.0
    allocate(coupling, claims)
    return np.array([Claim(row).power for row in claims])


@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1), st.integers(1, 6), st.floats(-2.5, 0.5))
def test_the_admitted_links_get_the_least_powers_that_serve_them(seed, links, level):
    rng = np.random.default_rng(seed)
    needs, coupling = 10 ** rng.uniform(-0.5, 0.5, 2 * links), 10 ** rng.normal(level, 0.7, (2 * links, 2 * links))
    coupling *= 1 - np.kron(np.eye(links), np.ones((2, 2)))
    powers = solved(coupling, needs, most=100.0)
    on = powers > 0
    gains = (needs[:, None] * coupling)[on][:, on]
    assert on[:2].all() and (on[::2] == on[1::2]).all() and powers.max() <= 100 * (1 + 1e-9)
    assert powers[on] == pytest.approx(np.linalg.solve(np.eye(on.sum()) - gains, needs[on]))
    if abs(np.linalg.eigvals(needs[:, None] * coupling)).max() < 0.1 and (needs[:, None] * coupling).sum(1).max() < 0.5:
        assert on.all()


def test_a_convoy_holds_with_the_powers_of_the_linear_system():
    """In line, all that counts is one main lobe into another, and side lobes of −24 dB."""
    street, alone = Street(ROW, CHAIN, **BARE), Street({name: ROW[name] for name in "ab"}).run(1.0)["a", "b"]
    sent = street.run(2.0)
    links = list(sent)
    unit = 10 ** ((alone.snr_db) / 10)  # the SINR that a link asks for

    def share(victim, other):
        (sender, receiver), (rival, its_peer) = ([ord(name) for name in link] for link in (victim, other))
        if rival in (sender, receiver):
            return 0.0
        side_lobes = ((its_peer > rival) != (receiver > rival)) + ((sender > receiver) != (rival > receiver))
        return 10 ** (-2.4 * side_lobes) / (rival - receiver) ** 2

    gains = unit * np.array([[share(victim, other) for other in links] for victim in links])
    rises_db = 10 * np.log10(np.linalg.solve(np.eye(6) - gains, np.ones(6)))
    assert rises_db.max() > 2.5 and street.holding() == {"ab", "bc", "cd"} and street.unwarned() == 0
    for link, rise_db in zip(links, rises_db, strict=True):
        assert -0.01 < sent[link].power_dbm - alone.power_dbm - rise_db < 1.0  # Each announces a little headroom.


def test_without_the_model_that_convoy_is_out_and_says_nothing():
    street = Street(ROW, CHAIN, interference=False, **BARE)
    street.run(1.0)
    assert street.unwarned(0.5) > 0.5


@pytest.mark.parametrize(("latency_s", "loss"), [(0.01, 0.0), (0.1, 0.3)])
def test_where_two_links_cannot_both_hold_the_longer_gives_way_and_stays_so(latency_s, loss):
    street = Street(ABREAST, pairs("ab", "cd"), latency_s=latency_s, loss=loss, **BARE)
    sent = street.run(4.0)
    assert street.holding() == {"ab"} and street.unwarned() == 0
    for name, command, _ in street.since(1.5):
        assert (command.limit, command.outage) == (("", 6e-4) if name in "ab" else ("interference", 1.0)) or loss
        assert name in "ab" or command.power_dbm == -100
    alone = Street({name: ABREAST[name] for name in "ab"}, latency_s=latency_s, loss=loss).run(2.0)
    assert sent["a", "b"].power_dbm == pytest.approx(alone["a", "b"].power_dbm, abs=0.5)
    assert any("gives way" in notice.text for notice in street.journals["c"].notices)
    health = street.cars["c"].beams.sharing(street.cars["c"].neighbours)
    assert health["sharing"]["d"]["gives_way"] and sorted(health["others"]) == [["a", "b", None], ["b", "a", None]]


def test_a_link_that_gave_way_comes_back_when_the_other_has_gone():
    street = Street(ABREAST, pairs("ab", "cd"), **BARE)
    street.run(1.0)
    for name in "ab":
        street.cars[name].beams._settings = street.cars[name].beams._settings.__class__(peers=("nobody",))
    street.run(1.0)
    assert street.holding() == {"cd"} and street.unwarned() == 0


def test_a_radio_that_cannot_be_quiet_is_turned_off():
    street = Street(ABREAST, pairs("ab", "cd"), min_power_dbm=-36.0, **BARE)
    assert set(street.run(1.5)) == {("a", "b"), ("b", "a")} and street.holding() == {"ab"}
    assert {(c.state, c.limit) for at_s, name, c, _ in street.log if at_s > 1 and name in "cd"} == {
        ("off", "interference")
    }


def test_with_no_names_given_a_convoy_keeps_the_links_between_neighbours():
    street = Street(ROW, **BARE)
    street.run(1.5)
    assert street.holding() == {"ab", "bc", "cd"} and street.unwarned() == 0


def test_oncoming_links_pass_with_no_unwarned_outage():
    places = {"a": (0, 0, 15), "b": (0, 25, 15), "c": (-3.5, 130, -15), "d": (-3.5, 160, -15)}
    street = Street(places, pairs("ab", "cd"), step_s=0.01, **BARE)
    street.run(7.0)
    assert street.unwarned() == 0 and street.holding() == {"ab", "cd"}
    assert all(sinr_db >= THRESHOLD_DB for name, _, sinr_db in street.since(0.5) if name in "ab")


@pytest.mark.parametrize(("latency_s", "loss"), [(0.01, 0.0), (0.06, 0.3)])
def test_three_links_abreast_find_three_channels(latency_s, loss):
    places = ABREAST | {"e": (-2.5, -10.0), "f": (-2.5, 80.0)}
    street = Street(places, pairs("ab", "cd", "ef"), channels=(1, 4, 9), latency_s=latency_s, loss=loss, **BARE)
    street.run(3.0)
    settled = {link: command.channel for link, command in street.on_air.items()}
    assert street.holding() == {"ab", "cd", "ef"} and set(settled.values()) == {1, 4, 9} and street.unwarned() == 0
    assert {link: command.channel for link, command in street.run(1.5).items()} == settled


def test_a_link_uses_a_channel_that_both_ends_have():
    places = {"a": (0.0, 0.0), "b": (0.0, 30.0)}
    assert Street(places).run(0.2)["a", "b"].channel is None
    for theirs, channel in (((2, 3), 2), ((), 5)):
        assert (
            Street(places, {"a": {"channels": (5, 2)}, "b": {"channels": theirs}}).run(0.2)["a", "b"].channel == channel
        )
    street = Street(places, {"a": {"channels": (1,)}, "b": {"channels": (2,)}})
    assert not street.run(1.0) and "none of our channels" in street.journals["a"].notices[-1].text


def test_a_car_in_the_way_is_paid_for_and_shields_what_is_behind_it():
    def power_dbm(east_m, **more):
        places = {"a": (0.0, 0.0), "b": (0.0, 40.0), "c": (east_m, 20.0)}
        return Street(places, pairs("ab") | {"c": {"peers": ("nobody",)}}, **more).run(1.0)["a", "b"].power_dbm

    assert power_dbm(1.2) - power_dbm(3.5) == pytest.approx(18, abs=0.3)
    rises_db = [Street(ROW, CHAIN, car_loss_db=(loss_db, 18.0)).run(1.0)["c", "d"].power_dbm for loss_db in (0.0, 5.0)]
    assert rises_db[0] > rises_db[1] + 1


def test_the_side_lobes_of_a_codebook_count_at_the_neighbours():
    def rise_db(side_lobes_db):
        header, *rows = book().splitlines()
        codebook = "\n".join(
            ["# codebook version 2", f"{header},side_lobes_db", *(f"{r},{side_lobes_db}" for r in rows)]
        )
        places = {"a": (0.0, 0.0), "b": (0.0, 20.0), "c": (-25.0, 30.0), "d": (25.0, 30.0)}
        own = pairs("ab", "cd")
        street = Street(places, own | {name: own[name] | {"codebook": codebook} for name in "cd"}, **BARE)
        street.run(1.0)
        return street.cars["a"].beams.sharing([])["sharing"]["b"]["noise_rise_db"]

    assert 10 ** (rise_db(-5) / 10) - 1 > 30 * (10 ** (rise_db(-30) / 10) - 1) > 0


def test_the_paper_s_policy_keeps_its_power_and_the_others_bear_it():
    own = pairs("ab", "cd")
    street = Street(ABREAST, own | {name: own[name] | {"policy": "paper"} for name in "cd"}, **BARE)
    alone = Street({name: ABREAST[name] for name in "cd"}, policy="paper").run(1.0)
    assert street.run(1.5)["c", "d"].power_dbm == alone["c", "d"].power_dbm
    assert street.holding() >= {"ab"} and street.on_air["c", "d"].outage > 0.01


def test_with_feedback_a_race_ends_with_the_longer_link_giving_way():
    street = Street(ABREAST, pairs("ab", "cd"), feedback="probes", step_s=0.01, sd_m=0.3, mount_sd_deg=0.5, **BARE)
    street.run(6.0)
    shorter = [(command.power_dbm, sinr_db) for name, command, sinr_db in street.since(2.0) if name in "ab"]
    powers_dbm, sinrs_db = np.transpose(shorter)
    least_dbm = THRESHOLD_DB - 81 + 20 * math.log10(4 * math.pi * 60 * 28e9 / 299_792_458) - 2 * 25.6
    assert street.unwarned(1.0) < 5e-3 and (sinrs_db < THRESHOLD_DB).mean() < 0.1 and powers_dbm.max() < least_dbm + 28
    assert np.mean([bool(command.limit) for name, command, _ in street.since(2.0) if name in "cd"]) > 0.8


def test_with_feedback_a_convoy_holds_though_its_poses_are_metres_off():
    wrong_m = dict(zip("abcd", (2.0, -1.5, 1.0, -2.5), strict=True))
    street = Street(ROW, CHAIN, feedback="probes", step_s=0.01, sd_m=1.5, wrong_m=wrong_m, **BARE)
    street.run(5.0)
    assert np.mean([sinr_db < THRESHOLD_DB for *_, sinr_db in street.since(3.0)]) < 3e-3


@pytest.mark.parametrize("feedback", ["none", "probes"])
def test_restored_nodes_give_the_same_commands(feedback):
    street, copy = (Street(ABREAST, pairs("ab", "cd"), channels=(0, 1), feedback=feedback) for _ in range(2))
    street.run(0.5)
    copy.copy_of(street)
    assert all(street.run(0.1) == copy.run(0.1) for _ in range(5))


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 2**32 - 1))
def test_on_any_street_what_is_claimed_is_held(seed):
    rng = np.random.default_rng(seed)
    spots = rng.permutation(list(itertools.product((-3.5, 0.0, 3.5), range(0, 120, 12))))[:6]
    street = Street(dict(zip("abcdef", map(tuple, spots.tolist()), strict=True)), max_links=2, loss=0.1, **BARE)
    street.run(1.0)
    assert street.unwarned() == 0 and street.holding()
