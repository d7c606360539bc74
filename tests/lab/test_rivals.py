"""The radios with no sensors, which must be worthy rivals, and the study that sets us beside them."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.cli import study
from onboard.core.spending import Spending
from onboard.lab.study.air_time import air_time_sections
from onboard.lab.study.contest import Entry, Result, drives_of, run_entry
from onboard.lab.study.page import page
from onboard.lab.study.rivals import Tuning, run_rival, sectors, sweep_peak
from onboard.lab.study.tuning import tuned
from onboard.scoring.loop import Judged, pooled
from onboard.sim.radio.model import Knock, RadioModel
from onboard.support.errors import UsageError
from tests.sim.test_radio import SETTINGS, START_S, pair

NAMES = "front", "rear"


@given(st.floats(-180, 180), st.floats(-3, 3))
def test_a_sweep_finds_the_peer_more_finely_than_its_sectors(azimuth_deg, elevation_deg):
    probes = sectors(6.0, 6.0)
    offs = [(math.remainder(p.azimuth_deg - azimuth_deg, 360), p.elevation_deg - elevation_deg) for p in probes]
    found = sweep_peak(probes, [max(-12.04 * (a * a + e * e) / 36, -22) for a, e in offs])
    assert abs(math.remainder(found[0] - azimuth_deg, 360)) < 0.3 and abs(found[1] - elevation_deg) < 0.8


@pytest.mark.parametrize(("kind", "budget"), [("tracker", 100), ("sweep", 1600)])
def test_a_rival_comes_back_from_a_knock_and_sends_just_its_margin(kind, budget):
    """With its beams as narrow as they go, all that lies above the limit is the margin of 4 dB."""
    radio = pair(12.0, base=RadioModel(knocks=(Knock(2.0, "rear", (0.0, 0.0, 70.0)),)))
    run_rival(radio, NAMES, SETTINGS, 11.5, kind, Tuning(5.0, 5.0, 4.0, 8.0), budget)
    judged = pooled(radio.judge(*link, START_S + 2.5) for link in (NAMES, NAMES[::-1]))
    assert judged.outage < 1e-3 and judged.above_limit_db == pytest.approx(4, abs=0.6)
    assert judged.probes_per_s == pytest.approx(budget, rel=0.15)


def test_tuning_narrows_a_wasteful_beam_and_trims_the_margin():
    tuning = tuned(Entry(6.0, "sweep", 800, Tuning(11.0, 11.0, 6.0)), [0], 30.0).tuning
    assert tuning.width_az_deg * tuning.width_el_deg < 70 and tuning.margin_db < 6


def test_we_and_a_rival_are_judged_on_the_same_samples_against_the_same_limit():
    drives = drives_of(0, 30.0)
    entries = Entry(6.0, "probes", 10), Entry(6.0, "tracker", 20, Tuning(6.0, 6.0, 3.0))
    ours, theirs = (run_entry(entry, drives, 0).judged for entry in entries)
    assert (ours.samples, ours.limit_sum_mw) == (theirs.samples, theirs.limit_sum_mw) and ours.samples > 2000
    assert 0 < ours.probes_per_s < 10.5


def test_the_section_has_air_time_and_the_power_that_would_meet_the_target():
    """400 probes a second take 0.636%. Of 10,000 samples 6 may be out, and the worst 10 are 2 dB short."""
    judged = Judged(10_000, 10, 10, 0, 0, 10_000, 100.0, 0.0, 50.0, 70.0, 28_000, 0, 0.07, -10.0)
    spent = Spending(100, 1000.0, 23.0, 1.0, {"searching": 0.25}).figures()
    results = [Result(judged, np.r_[[worst_db] * 10, np.ones(9990)], spent) for worst_db in (-2.0, -math.inf)]
    (section,) = air_time_sections([Entry(6.0, "probes", 400)] * 2, results, 1)
    row = section.rows[0]
    figures = [row[key] for key in ("air_time_percent", "outage", "above_limit_db", "power_at_target_dbm")]
    assert figures == pytest.approx([0.636, 1e-3, 3.0103, -18])
    assert (row["mean_of_all_commands_dbm"], row["off_target_percent"]) == (10, 25)
    assert "<td>out of reach</td>" in page("", [section], "")


@pytest.mark.parametrize(
    ("options", "words"), [({"drives": 0, "paper": False}, "nothing to study"), ({"duration": 5}, "from 30")]
)
def test_the_study_refuses_what_it_cannot_do(tmp_path, options, words):
    with pytest.raises(UsageError, match=words):
        study.command(tmp_path, **options)
