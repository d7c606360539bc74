"""The fault campaign's short form, and proof that it can fail."""

import math
from typing import get_args

import msgspec
import pytest

from onboard.beam.command import BeamCommand, LinkState, Probe
from onboard.lab.faults.campaign import Trial
from onboard.lab.faults.convoy import Convoy
from onboard.lab.faults.outcome import CLAIMED, LIE, OLD, UNSEEN, WARNED, Outcome, Tally, broken_rules, open_results
from onboard.lab.faults.watch import Breach, Watch
from onboard.node.linker import Step
from onboard.sim.faults import Fault, Kind, RadioFault, RadioKind
from onboard.support.errors import UsageError

MOVING = 102  # a seed whose cars are on the move from the start, so that they are judged from 20 s on


def trial(duration_s, mixes, feedback="probes", **more):
    convoy = Convoy(MOVING, feedback, rate_hz=50.0, **more)
    return Trial(convoy, convoy.drives(duration_s=duration_s), mixes)


def outcome_of(seed, feedback="none", driven_s=3600.0, out=0, breaches=()):
    return Outcome(Convoy(seed, feedback), driven_s, {}, list(breaches), tallies={CLAIMED: Tally(100_000, out)})


def line_of(outcome):
    return msgspec.json.encode(outcome) + b"\n"


def test_a_campaign_goes_on_from_its_file_and_pools_it(cli, tmp_path):
    (out := tmp_path / "results.jsonl").write_bytes(line_of(outcome_of(15)) + line_of(outcome_of(7))[:40])
    done = cli("faults", "--hours", 1.01, "--seed", 15, "--out", out)
    assert done.returncode == 0 and "in 2 convoys" in done.stdout and "No crash" in done.stdout, done.stderr
    assert "cut short" in done.stderr and "Left aside" in done.stdout
    _, fresh = open_results(out)
    assert fresh.convoy == Convoy.of_seed(16) and fresh.recoveries_s and fresh.tally(CLAIMED).samples > 10_000
    out.write_bytes(out.read_bytes() * 2 + line_of(outcome_of(3, breaches=["it crashed"])))
    done = cli("faults", "--hours", 0, "--out", out)
    assert done.returncode == 1 and "in 3 convoys" in done.stdout and "seed 3: it crashed" in done.stdout


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (b"time_s,lat_deg", "line 1 is no result"),
        (line_of(outcome_of(1))[:40] + b"\n" + line_of(outcome_of(2)), "line 1 is no result"),
        (line_of(msgspec.structs.replace(outcome_of(1), release="0.0.1")), "of release 0.0.1"),
    ],
)
def test_another_file_is_refused_and_left_alone(tmp_path, text, words):
    (path := tmp_path / "other").write_bytes(text)
    with pytest.raises(UsageError, match=words):
        open_results(path)
    assert path.read_bytes() == text


def test_one_kind_of_feedback_cannot_hide_behind_another():
    good = [outcome_of(seed) for seed in range(3)]
    assert broken_rules([*good, outcome_of(3, "snr", out=180)]) == []
    assert broken_rules([*good, outcome_of(3, "snr", out=240)]) == [
        'the outage with feedback "snr" is 4.0 times the target'
    ]
    assert broken_rules([*good, outcome_of(3, "snr", 300.0, out=240)]) == []
    assert broken_rules([*good, outcome_of(3, "snr", 300.0, out=960)]) == ["the outage in all is 4.0 times the target"]


def test_every_kind_of_fault_in_one_drive():
    faults = [Fault(kind, 0) for kind in get_args(Kind)] + [RadioFault(kind, 0) for kind in get_args(RadioKind)]
    mixes = [
        [(k % 2, msgspec.structs.replace(fault, at_s=21.0 + 8 * k, for_s=1.5)) for fault in faults[k::12]]
        for k in range(12)
    ]
    outcome = trial(120.0, mixes, town=True).run()
    assert outcome.breaches == [] and len(outcome.recoveries_s) == len(mixes) and max(outcome.recoveries_s) > 0.3
    assert outcome.tally(CLAIMED).samples > 10_000 and outcome.tally(CLAIMED).outage < 0.01
    assert outcome.tally(WARNED).out and outcome.tally(LIE).samples and not outcome.tally(UNSEEN).samples


def test_beside_an_old_peer_only_what_we_send_counts_and_a_link_that_stays_down_is_a_breach():
    mixes = [[(0, Fault("gnss_jump", 21.0, 1.0, 1.0))], [(1, Fault("datagram_loss", 22.0, 60.0))]]
    outcome = trial(28.0, mixes, "none", old_peer=True, perfect_radio=True).run()
    assert outcome.breaches == ["inf s to track after gnss_jump at 22 s"]
    assert outcome.tally(OLD).samples == outcome.tally(CLAIMED).samples + outcome.tally(UNSEEN).samples
    assert outcome.tally(CLAIMED).samples == pytest.approx(1 / 0.007, abs=10)


def test_a_crash_is_a_breach_that_says_where(monkeypatch):
    monkeypatch.setattr("onboard.beam.budget.Budget.grant", lambda *_: 1 / 0)
    (breach,) = trial(3.0, []).run().breaches
    assert "ZeroDivisionError" in breach and "test_faults.py" in breach


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"power_dbm": 17.8}, "over the EIRP limit"),  # A Gaussian beam of 10 deg has 25.6 dBi.
        ({"power_dbm": 23.1, "width_az_deg": 100.0}, "outside the limits of power"),
        ({"range_m": math.inf}, "not finite"),
        ({"probes": (Probe(math.nan, 0, 10, 10),)}, "not finite"),
        ({"probes": (Probe(0, 0, 10, 10),) * 11}, "more than 20 probes"),
    ],
)
def test_the_watch_sees_each_breach(change, words):
    watch = Watch(Convoy(MOVING, "probes", probes_per_s=20.0).drives(duration_s=1.0)[0].setup, "follow")
    numbers = 0.0, 0.0, 10.0, 10.0, 17.0, 0.1, 30.0, 1.0, 1.0, 9.0, 6e-4
    sound = BeamCommand(0.0, "follow", LinkState.TRACKING, *numbers, probes=(Probe(0, 0, 10, 10),) * 10)
    for now_s in (0.0, 0.5, 1.0):
        watch.check(now_s, Step(now_s, None, [sound]))
    with pytest.raises(Breach, match=words):
        watch.check(1.6, Step(1.6, None, [msgspec.structs.replace(sound, **change)]))


def test_the_seeds_cover_every_kind_of_convoy_and_of_fault():
    convoys = [Convoy.of_seed(seed) for seed in range(105)]
    assert len({(convoy.feedback, convoy.town, convoy.old_peer) for convoy in convoys}) == 12
    drawn = {convoy: convoy.draw_faults(0, 300) for convoy in convoys}
    assert drawn[convoys[1]] == Convoy.of_seed(1).draw_faults(0, 300)
    faults = [(convoy, *each) for convoy, mixes in drawn.items() for mix in mixes for each in mix]
    assert {fault.kind for *_, fault in faults} == {*get_args(Kind), *get_args(RadioKind)}
    assert all(convoy.listens(place) for convoy, place, fault in faults if type(fault) is RadioFault)
