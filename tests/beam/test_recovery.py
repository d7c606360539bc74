"""Stories of what the fault campaign has found in the closed loop."""

import math

import msgspec
import numpy as np
import pytest

from onboard.beam.alignment import Alignment
from onboard.beam.settings import BeamSettings
from onboard.lab.faults.campaign import Trial
from onboard.lab.faults.convoy import Convoy
from onboard.sim.faults import Fault
from onboard.sim.radio.model import Knock, Obstacle, RadioModel
from tests.beam.story import PROBES, SNR, Story, convoy, four_panels

SLOW = "node.rate_hz=50"


@pytest.mark.parametrize("from_s", [0.0, 3.0], ids=["always", "suddenly"])
def test_messages_that_are_late_one_way_do_not_set_the_powers_swinging(from_s):
    """One run's power moves by some dB with the last bit of a number, so it takes the median of three."""
    cars, runs = Convoy(102, "probes", rate_hz=50.0), []
    for delay_s in (0.249, 0.25, 0.251):
        trial = Trial(cars, cars.drives(duration_s=10.0), [[(0, Fault("datagram_delay", from_s, 20.0, delay_s))]])
        trial.run()
        runs.append(trial.radio.judge("lead", "follow", trial.start_s + 5))
    assert max(run.outage for run in runs) < 0.05
    assert np.median([run.above_limit_db for run in runs]) < 17  # A fade is still seen late.


def test_a_link_that_the_readings_show_to_be_down_stops_claiming():
    story = Story(convoy(5.0), model=RadioModel(obstacles=(Obstacle(3, 1, 70),), obstacle_edge_s=0.01, wall_m=None))
    assert not any(command.limit for command in story.commands(2.5, 3.0))
    assert all(command.limit for command in story.commands(3.05, 3.9))


def test_one_wild_level_does_not_teach_the_receiver_that_it_should_hear_everything():
    def spoil(at_s, reading):
        return [msgspec.structs.replace(reading, probes_db=tuple(level or -40.0 for level in reading.probes_db))]

    story = Story(convoy(6.0), (*PROBES, SLOW), spoil=lambda at_s, each: spoil(at_s, each) if at_s < 3 else [each])
    assert story.nodes[0]._linker.beams._loop._radio.receiver.deaf_db > -12


@pytest.mark.parametrize("mode", [PROBES, SNR], ids=["probes", "snr"])
def test_a_knock_is_learned_within_seconds_and_by_the_knocked_car_alone(mode):
    story = Story(convoy(10.0), (*mode, SLOW), RadioModel(knocks=(Knock(5, "lead", (0, 0, -35)),)))
    assert [node.journal.counts["beam.knocked"] for node in story.nodes] == [1, 0]
    assert all(abs(story.mount_errors_deg(k)["antenna_mount_deg"][2]) < 5 for k in (0, 1))


@pytest.mark.parametrize("mode", [PROBES, SNR], ids=["probes", "snr"])
def test_both_ends_leave_a_wall_at_the_next_slot(mode):
    story = Story(convoy(12.0), (*mode, SLOW), RadioModel(obstacles=(Obstacle(0, 7, 45),), shadowing_db=0.0))
    assert abs(story.commands(5.5)[0].azimuth_deg) < 168 and abs(story.commands(10)[0].azimuth_deg) > 174
    assert not any(node.journal.counts["beam.knocked"] for node in story.nodes)


@pytest.mark.parametrize("yaw_deg", [-40, -22, 18, 30])
def test_leans_alone_find_the_main_lobe_again_after_a_knock_on_panels(yaw_deg):
    model = RadioModel(knocks=(Knock(4, "lead", (0, 0, yaw_deg)),))
    story = Story(convoy(10.0), (*SNR, SLOW), model, codebook=four_panels())
    before, after = (np.median([each.azimuth_deg % 360 for each in story.commands(t, t + 1)]) for t in (3, 9))
    assert after - before == pytest.approx(-yaw_deg, abs=8)  # A side lobe would hold the link too, where it was.
    assert {command.state for command in story.commands(9)} == {"tracking"}


def test_an_old_peer_that_we_hear_too_faintly_is_promised_less_and_so_sends_more():
    story = Story(
        convoy(12.0), (*PROBES, SLOW), RadioModel(obstacles=(Obstacle(7, 10, 35),), wall_m=None), theirs=(SLOW,)
    )
    before, after = (np.mean([each.power_dbm for each in story.commands(t, t + 1, "follow")]) for t in (6, 10))
    assert 15 < after - before < 40
    assert story.radio.judge("follow", "lead", story.start_s + 9).outage < 0.1


def test_a_knock_to_one_panel_casts_doubt_on_the_others_and_is_kept_for_the_next_start():
    settings = BeamSettings(mount_sd_deg=1.0)
    known = Alignment(settings, (0, 1), {})
    known.knock(0, (0.0, 0.0, math.radians(40)), (1e-4,) * 3)
    (turned, _), (other, sds) = (known.learned()[f"panel_{k}_mount_deg"] for k in (0, 1))
    assert (turned[2], other[2]) == (pytest.approx(40), 0) and list(sds) == pytest.approx([1, 1, 12])
    assert math.degrees(Alignment(settings, (0, 1), known.learned()).mounts[0, 2]) == pytest.approx(40)
