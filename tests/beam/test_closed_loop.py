"""Stories of two nodes that listen to the simulated radio. Its antennas are askew, and the nodes are not told."""

import itertools
import math
import random

import msgspec
import numpy as np
import pytest

from onboard.beam.command import MAX_PROBES
from onboard.core.events import Datagram
from onboard.peers import wire
from onboard.replay.convoy import Channel
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel, GnssModel, Grade
from onboard.sim.radio.model import Knock, Obstacle, RadioModel
from tests.beam.story import PROBES, SNR, Story, convoy, four_panels

replace = msgspec.structs.replace
SPARING = (*PROBES, "beam.probes_per_s=20")
MODES = pytest.mark.parametrize("mode", [PROBES, SPARING, SNR], ids=["probes", "20 probes", "snr"])


def misplaced(by_m):
    """The follower's receiver is this far off, in the car's axes, and does not know it."""

    def prepare(_, follower):
        advance = follower.estimator.advance

        def shifted(sample):
            if pose := advance(sample):
                pose = pose.copy()
                pose.position_earth[:] += pose.earth_from_body @ by_m
            return pose

        follower.estimator.advance = shifted

    return prepare


def share(commands, **fields):
    return np.mean([all(getattr(command, name) == value for name, value in fields.items()) for command in commands])


def probe_times_s(story):
    at_s, commands = zip(*story.sent["lead"], strict=True)
    return np.repeat(at_s, [len(command.probes) for command in commands])


@MODES
def test_it_holds_a_link_that_poses_alone_lose(mode):
    story = Story(convoy(), mode, prepare=misplaced((0, 9, 0)))
    judged = story.judged()
    assert judged.outage < 2e-3 and judged.above_limit_db < 7
    assert share(story.commands(), state="tracking", limit="") > 0.97
    assert story.nodes[0].health()["radio"]["links"]["follow"]["gnss_sigma_factor"] > 1.3


def test_poses_alone_do_lose_that_link():
    assert Story(convoy(), (), prepare=misplaced((0, 9, 0))).judged().outage > 0.5


@pytest.mark.parametrize("per_s", [1, 3, 20, 400])
def test_no_second_holds_more_probes_than_allowed_even_in_trouble(per_s):
    model = RadioModel(obstacles=(Obstacle(5, 1.5, 70),), knocks=(Knock(3, "lead", (0, 0, 90)),))
    story = Story(convoy(8.0), (*PROBES, f"beam.probes_per_s={per_s}"), model)
    times_s = probe_times_s(story)
    assert not any(node.journal.counts["beam.not_computable"] for node in story.nodes)
    assert len(times_s) and (times_s[per_s:] - times_s[:-per_s]).min(initial=1.0) > 0.9999
    assert len(times_s) <= 8 * per_s and max(len(command.probes) for command in story.commands(0)) <= MAX_PROBES


def test_a_link_that_starts_again_gets_no_fresh_budget():
    def falter(lead, _):
        handle, events = lead.handle, itertools.count(1)

        def faltering(event):
            if not next(events) % 200:
                lead._linker.beams.stop(lead._linker.stepped_s)
            return handle(event)

        lead.handle = faltering

    story = Story(convoy(5.0), SPARING, prepare=falter)
    times_s = probe_times_s(story)
    assert sum(command.state == "starting" for command in story.commands(0)) > 8
    assert (times_s[20:] - times_s[:-20]).min() > 0.9999


def test_it_uses_fewer_probes_when_fewer_will_do_and_none_with_snr():
    assert 10 < Story(convoy(8.0)).judged(3).probes_per_s < 100
    assert not any(command.probes for command in Story(convoy(8.0), SNR).commands(0))


@MODES
def test_gnss_puts_the_peer_on_the_wrong_side(mode):
    story = Story(convoy(8.0), mode, prepare=misplaced((70, 0, 0)))
    assert abs(story.commands(0)[0].azimuth_deg) < 30 and abs(story.commands()[-1].azimuth_deg) > 170
    assert story.back_s(0, 7) < 1.0


@MODES
def test_parked_with_no_heading(mode):
    cars = [
        simulate(Scenario(cars=(CarModel(),), duration_s=6.0, seed=k, lat_deg=45.53 + 1e-4 * k, heading_deg=130.0 * k))[
            0
        ]
        for k in (0, 1)
    ]
    story = Story(cars, mode)
    assert not story.nodes[0].pose.local()["heading_known"]
    assert story.back_s(0, 5) < 1.0 and story.judged(2).above_limit_db < 12
    assert share(story.commands(2), state="tracking", limit="") > 0.9


def test_a_floor_that_was_learned_wrongly_is_unlearned():
    def mislead(*nodes):
        for node in nodes:
            receiver = node._linker.beams._loop._radio.receiver
            receiver.floor_chances[:], receiver.floor = (1e-3, 1e-3, 1e-3, 1e-3, 1.0), 0.5
            receiver.noise_var, receiver.noise_samples = 0.4, 1500

    story = Story(convoy(5.0), prepare=mislead)
    assert share(story.commands(1.5), state="tracking", limit="") > 0.95
    assert story.nodes[0].health()["radio"]["links"]["follow"]["floor_db"] < -10


def test_a_long_loss_of_gnss():
    drives = convoy(40.0)

    def blind(*nodes):
        for node in nodes:
            node.sensors.nmea = lambda event, nmea=node.sensors.nmea: (
                nmea(event) if event.time_s < drives[0].start_s + 10 else ()
            )

    story = Story(drives, prepare=blind)
    assert story.nodes[0].health()["estimator"]["state"] == "dead reckoning"
    assert story.judged(10).outage < 2e-3 and story.judged(10).above_limit_db < 6


def knocked(mode, *turns_deg):
    knocks = tuple(Knock(5, car, (0, 0, turn)) for car, turn in zip(("lead", "follow"), turns_deg, strict=True))
    story = Story(convoy(9.0), mode, RadioModel(knocks=knocks))
    assert story.judged(5, 5.2).outages and any(command.limit for command in story.commands(5, 5.5))
    return story


@MODES
def test_a_lost_link_is_back_within_half_a_second(mode):
    assert knocked(mode, 12, 0).back_s(5, 7) < 5.5


@MODES
def test_two_ends_turned_right_away_find_each_other(mode):
    """With few probes or none, only the commands' own leans can search, and that is slower."""
    assert knocked(mode, 120, 170).back_s(5, 8.5) < (5.5 if mode is PROBES else 8.0)


def test_a_knocked_antenna_is_told_of_and_learned():
    story = Story(convoy(), model=RadioModel(knocks=(Knock(4, "lead", (0, 0, -35)),)))
    assert story.nodes[0].journal.counts["beam.knocked"] == 1
    assert abs(story.mount_errors_deg(0)["antenna_mount_deg"][2]) < 5
    assert share(story.commands(15), state="tracking") > 0.95 and story.judged(15).above_limit_db < 6


@MODES
def test_an_obstacle_is_made_up_for_and_named(mode):
    story = Story(convoy(12.0), mode, RadioModel(obstacles=(Obstacle(5, 3, 18),)))
    assert share(story.commands(5.5, 7.5), state="blocked", limit="") > 0.8
    assert story.judged(4).longest_outage_s < 0.15 and not story.nodes[0].journal.counts["beam.lost"]
    assert share(story.commands(9), state="tracking") > 0.95


def test_behind_a_wall_it_coasts_says_so_and_keeps_its_power():
    story = Story(convoy(12.0), model=RadioModel(obstacles=(Obstacle(5, 4, 70),), wall_m=None))
    before, during = story.commands(3, 5), story.commands(5.5, 8.8)
    assert all(command.limit and command.outage > 0.5 for command in during) and share(during, state="blocked") > 0.6
    assert max(c.power_dbm for c in during) < np.median([c.power_dbm for c in before]) + 35
    assert story.back_s(9, 11) < 9.2


def test_it_leaves_a_reflection_once_the_direct_path_is_clear():
    """The link starts with only the wall to go by."""
    story = Story(convoy(14.0), model=RadioModel(obstacles=(Obstacle(0, 3, 45),), shadowing_db=0.0))
    aside = [abs(story.commands(at_s)[0].azimuth_deg) for at_s in (1.5, 12)]
    assert aside[0] < 168 and aside[1] > 174
    assert story.nodes[0].journal.counts["beam.indirect"] and not story.nodes[0].journal.counts["beam.knocked"]
    assert story.judged(10).above_limit_db < 6


def _delayed(delay_s):
    waiting = []

    def spoil(time_s, reading):
        waiting.append((time_s + delay_s(), reading))
        due = [each for due_s, each in waiting if due_s <= time_s]
        waiting[:] = [each for each in waiting if each[0] > time_s]
        return due

    return spoil


def _all(reading, level):
    return [replace(reading, snr_db=level(), probes_db=tuple(level() for _ in reading.probes_db))]


@pytest.mark.parametrize("mode", [PROBES, SNR], ids=["probes", "snr"])
@pytest.mark.parametrize("fault", ["late", "out of order", "lost or repeated", "spikes"])
def test_unruly_readings_still_hold_the_link(mode, fault):
    dice = random.Random(0)
    spoil = {
        "late": _delayed(lambda: 0.1),
        "out of order": _delayed(lambda: dice.uniform(0, 0.06)),
        "lost or repeated": lambda _, reading: [reading] * dice.choice((0, 2)),
        "spikes": lambda _, r: [
            replace(r, snr_db=dice.choice((40, -20, None, math.inf))) if dice.random() < 0.02 else r
        ],
    }[fault]
    judged = Story(convoy(10.0), mode, spoil=spoil).judged(3)
    assert judged.outage < 6e-3 and judged.above_limit_db < 15


@pytest.mark.parametrize("mode", [PROBES, SNR], ids=["probes", "snr"])
@pytest.mark.parametrize("fault", ["stopped", "NaN", "stuck", "noise"])
def test_without_usable_readings_it_falls_back_to_poses_says_so_and_returns(mode, fault):
    dice = random.Random(0)
    level = {"NaN": lambda: math.nan, "stuck": lambda: 6.5, "noise": lambda: dice.uniform(-20, 40)}.get(fault)
    story = Story(
        convoy(14.0), mode, spoil=lambda at_s, r: [r] if not 3 < at_s < 7 else _all(r, level) if level else []
    )
    assert share(story.commands(5.5, 7), limit="feedback") > 0.9 and story.judged(5.7, 7).outage < 0.02
    assert "rests on poses alone" in " ".join(notice.text for notice in story.nodes[0].journal.notices)
    assert share(story.commands(11), limit="") > 0.9 and story.judged(11).outage < 0.01
    assert story.nodes[0].diagnosis() is None


def test_the_diagnosis_names_a_silent_radio():
    assert "no usable readings of follow" in Story(convoy(8.0), spoil=lambda *_: []).nodes[0].diagnosis()


@pytest.mark.parametrize("seed", range(4))
def test_no_lie_takes_the_power_past_a_limit(seed, monkeypatch):
    dice, write = random.Random(seed), wire._write_report

    def lie(peer, report):
        name = dice.choice(report.__struct_fields__)
        value = dice.choice((0.0, 1.0, -1.0, 0.01, 70.0, -70.0, 900.0, math.nan))
        value = (value,) * len(report.eirps_dbm) if name == "eirps_dbm" else value
        return write(peer, replace(report, **{name: value}) if peer == "lead" and dice.random() < 0.5 else report)

    monkeypatch.setattr(wire, "_write_report", lie)
    commands = Story(convoy(8.0), (*PROBES, "beam.max_power_dbm=20", "beam.eirp_limit_dbm=35")).commands(0)
    assert len(commands) > 700
    for command in commands:
        directivity = 16 * math.log(2) / math.radians(command.width_az_deg) / math.radians(command.width_el_deg)
        assert command.power_dbm <= 20 and command.power_dbm + 10 * math.log10(directivity) <= 35
        assert math.isfinite(command.azimuth_deg + command.elevation_deg + command.snr_db) and 0 <= command.outage <= 1


def test_a_peer_whose_receiver_is_noisier_gets_more_power():
    story = Story(convoy(14.0), model=RadioModel(extra_noise_db=(("follow", 7.0),)))
    powers = [np.mean([command.power_dbm for command in story.commands(9, name=name)]) for name in ("lead", "follow")]
    assert powers[0] - powers[1] == pytest.approx(7, abs=1) and story.judged(9).outage < 3e-3


def test_a_peer_that_reports_nothing_is_tracked_by_our_probes():
    heard = []

    def listen(_, follower):
        handle = follower.handle
        follower.handle = lambda event: (
            heard.append(event.data[2]) or handle(event) if type(event) is Datagram else handle(event)
        )

    story = Story(convoy(12.0), theirs=("beam.mount_sd_deg=2",), prepare=listen)
    assert set(heard[10:]) == {2} and story.judged().outage == 0
    assert np.median([command.width_az_deg for command in story.commands()]) == pytest.approx(5)


def test_a_slow_and_lossy_control_link():
    judged = Story(convoy(), channel=Channel(0.05, 0.1, 0, 20.0)).judged()
    assert judged.outage < 2e-3 and judged.above_limit_db < 9


def test_what_is_learned_serves_with_feedback_off():
    rtk = (CarModel(gnss=GnssModel(grades=(Grade.RTK_FIXED,))),) * 2
    knocks = Knock(0, "lead", (0, 3, 4)), Knock(0, "follow", (0, -3, 4))
    model = RadioModel(mount_sd_deg=0.0, knocks=knocks, gain_error_db=-3.0, gain_error_sd_db=0.0)
    taught = Story(convoy(cars=rtk), model=model)
    assert abs(taught.mount_errors_deg(0)["antenna_mount_deg"][1:]).max() < 0.5
    assert taught.nodes[0].calibration()["link_gain_db"].value[0] == pytest.approx(-6, abs=2)
    learned = [node.calibration() for node in taught.nodes]
    assert Story(convoy(12.0, cars=rtk), (), model).judged().outage > 0.9
    assert Story(convoy(12.0, cars=rtk), (), model, calibrations=learned).judged().outage < 0.01


@pytest.mark.parametrize("mode", [PROBES, SNR], ids=["probes", "snr"])
def test_four_panels_through_a_roundabout(mode):
    story = Story(convoy(32.0, gap_s=5.0), mode, codebook=four_panels())
    judged = story.judged()
    assert judged.panel_changes >= 2 and judged.outage < 2e-3 and judged.above_limit_db < 12
    assert all(probe.beam_index is not None for command in story.commands() for probe in command.probes)


def _meddling(at_s, meddle):
    """A `prepare` that changes each node's loop once."""

    def prepare(*nodes):
        for node in nodes:
            loops, handle, due = node._linker.beams._loop._loops, node.handle, []

            def meddled(event, loops=loops, handle=handle, due=due):
                due[:] = due or [event.time_s + at_s]
                if event.time_s > due[0]:
                    due[0] = math.inf
                    meddle(*loops.values())
                return handle(event)

            node.handle = meddled

    return prepare


def test_a_misfit_on_a_sound_link_is_tested_again_and_does_not_send_it_back_to_poses():
    def misfit(loop):
        loop.hearing.misfits, loop.hearing.contrast = 1.0, 8.0

    assert share(Story(convoy(8.0), SNR, prepare=_meddling(4, misfit)).commands(4), limit="feedback") == 0


def test_a_high_process_noise_fades_once_its_cause_has_gone():
    """With narrow beams and no probes, their jitter would keep it up, at over 40 dB above the limit."""
    meddle = _meddling(2, lambda loop: loop.track.noise_scale.fill(1000.0))
    story = Story(convoy(14.0), (*SNR, "beam.min_width_deg=1.8"), prepare=meddle)
    assert story.judged(11).above_limit_db < 15
