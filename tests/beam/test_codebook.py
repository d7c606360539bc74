"""Reading a codebook, choosing from it, and generating one."""

import itertools
import math

import numpy as np
import pytest

from onboard.beam.antennas.codebook import Beam, parse_codebook
from onboard.beam.antennas.side_lobes import side_lobes_of
from onboard.beam.command import Limit
from onboard.beam.settings import BeamSettings
from onboard.lab.study.exact import RADIO, Scene, draw
from onboard.lab.study.optimality import poses_of
from onboard.scoring.pattern import array_gain_db, listed_arrays, true_radio
from onboard.sim.planar_array import Design, Panel, codebook_text
from onboard.support.errors import UsageError
from tests.beam.scene import S1, Pair, at_azimuth, book, car, controller

HEADER = "panel,beam_index,azimuth_deg,elevation_deg,width_az_deg,width_el_deg,gain_db"
ROW = "1,2,-10.5,0,13,14,22.5"
SECOND = f"# codebook version 2\n{HEADER}"
SURE = {"sd_m": 0.1, "sd_deg": 0.2}


@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER}\n{ROW}",
        f"# codebook version 1\n\n{HEADER},phases\r\n{ROW},abc\r\n,,,\r\n",
        f"sep=;\n{HEADER}\n{ROW}".replace(",", ";").replace(".", ","),
        f"Beams of our radio\n{HEADER.replace('_', ' ').title()}\n{ROW}".replace(",", "\t"),
    ],
)
def test_a_codebook_as_people_save_it(text):
    assert parse_codebook(text) == [Beam(1, 2, -10.5, 0, 13, 14, 22.5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'lacks the column "panel"'),
        (HEADER, "no beams"),
        (f"{HEADER.replace('gain_db', 'gain_dbi')}\n{ROW}", 'Rename "gain_dbi"'),
        (f"{HEADER},x_m,y_m\n{ROW},0,0", 'lacks the column "z_m"'),
        (f"{HEADER}\n{ROW}\n{ROW}", "line 3 repeats beam 2"),
        (f"{HEADER}\n{ROW.replace('13', 'nan')}", "line 2: width_az_deg is 'nan'"),
        (f"{HEADER}\n{ROW.replace('.', ',')}", "line 2 has 9 cells"),
        (f"# codebook version 3\n{HEADER}\n{ROW}", "version 3"),
        (f"{SECOND},side_lobes_db\n{ROW},13", "line 3: side_lobes_db is '13'. Give dB against the beam's peak"),
        (f"{SECOND},sidelobes_db\n{ROW},-13", '"sidelobes_db" would be passed over'),
        (f"{SECOND},side_lobes_db_at_45\n{ROW},-13", "in steps of 30"),
        (f"{SECOND},pattern-db-at-10\n{ROW},-13", "would be passed over"),
        (f"{SECOND},pattern_db_at_-10,pattern_db_at_350\n{ROW},-1,-1", "say the same"),
    ],
)
def test_a_bad_codebook_is_refused_with_the_cause(text, message):
    with pytest.raises(UsageError, match=message):
        parse_codebook(text)


def panel_pair(**settings):
    return Pair(controller(book(), **settings), controller())


@pytest.mark.parametrize(("azimuth_deg", "panel", "index"), [(0, 0, 9), (13, 0, 11), (101, 1, 11), (-179, 2, 9)])
def test_the_nearest_narrow_beam_is_chosen(azimuth_deg, panel, index):
    command, _ = panel_pair().settle(car(**SURE), at_azimuth(azimuth_deg, 50, **SURE))
    assert (command.panel, command.beam_index, command.width_az_deg) == (panel, index, 13)
    assert command.azimuth_deg % 360 == 90 * panel + 6 * (index - 9)


def test_a_wide_beam_is_chosen_when_the_direction_is_unsure():
    command, _ = panel_pair().settle(car(sd_deg=(0.5, 0.5, 12)), car(north=50))
    assert command.beam_index == 0


def test_power_follows_the_offset_of_the_beam_really_chosen():
    exact = {"sd_m": 0, "sd_deg": 0}
    centred, off = (panel_pair().settle(car(**exact), at_azimuth(a, 50, **exact))[0].power_dbm for a in (0, 2.5))
    assert off - centred == pytest.approx(12.04 * (2.5 / 13) ** 2, abs=0.08)


@pytest.mark.parametrize("border_deg", [3, 45])
def test_beams_and_panels_do_not_chatter(border_deg):
    def changes(hysteresis_db):
        pair, wobble = panel_pair(hysteresis_db=hysteresis_db), 0.5 * np.sin(np.arange(600) / 20)
        commands = [pair.step(car(**SURE), at_azimuth(border_deg + w, 50, **SURE))[0] for w in wobble][50:]
        return sum((a.panel, a.beam_index) != (b.panel, b.beam_index) for a, b in itertools.pairwise(commands))

    assert changes(0.0) >= 6
    assert changes(1.0) == 0


def test_a_peer_behind_the_only_panel_is_owned_up_to():
    front = "\n".join(book().splitlines()[:19])
    command, _ = Pair(controller(front)).settle(car(), car(north=-50))
    assert command.limit == Limit.COVERAGE
    assert command.outage > 0.9


@pytest.fixture(scope="module")
def four_panels():
    return codebook_text(Design(elevation_scan_deg=8.0))


def test_the_true_pattern_of_an_8_by_8_array():
    broadside = (0, 8, 8, 0, 0)
    assert array_gain_db(broadside, 0, 0) == pytest.approx(10 * math.log10(math.pi * 64))
    assert array_gain_db(broadside, math.degrees(math.asin(2 / 8)), 0) == -40  # the first null
    assert array_gain_db(broadside, 180, 0) == -40
    elements = np.exp(1j * np.pi * np.arange(8) * (math.sin(math.radians(50)) - 0.3)).sum()
    expected = math.pi * math.cos(math.radians(50)) * abs(elements) ** 2
    assert array_gain_db((90, 8, 8, 0.3, 0), 140, 0) == pytest.approx(10 * math.log10(expected))


def test_generated_beams_have_the_textbook_width_and_keep_the_scan_limit():
    beams = parse_codebook(codebook_text(Design(16, 4, (Panel(180.0, (-2.0, 0.0, 0.5), 30.0),), 0.0, masks=False)))
    best = max(beams, key=lambda beam: beam.gain_db)
    assert (best.width_az_deg, best.width_el_deg) == pytest.approx((102 / 16, 102 / 4), rel=0.02)
    assert (abs(best.azimuth_deg), best.place_m) == (180, (-2, 0, 0.5))
    assert 150 <= min(abs(beam.azimuth_deg) for beam in beams) < 154


def test_generated_beams_state_their_true_side_lobes(four_panels):
    beams, arrays = parse_codebook(four_panels), listed_arrays(four_panels)
    broadside = side_lobes_of(max(beams, key=lambda beam: beam.gain_db), -24.0)
    assert (broadside[1], broadside[6], broadside[11]) == (-13, -40, -13)  # the textbook's first side lobe
    azimuth, elevation = np.meshgrid(np.arange(-180.0, 180, 1.5), np.arange(-15.0, 16, 3))
    for beam in beams[::37]:
        true_db = array_gain_db(arrays[beam.panel, beam.beam_index], azimuth, elevation) - beam.gain_db
        off = (azimuth - beam.azimuth_deg + 180) % 360 - 180
        main_db = 2 - 12.04 * (
            (off / beam.width_az_deg) ** 2 + ((elevation - beam.elevation_deg) / beam.width_el_deg) ** 2
        )
        stated_db = np.array(side_lobes_of(beam, -24.0))[np.floor(off / 30 + 0.5).astype(int) % 12]
        assert (true_db - np.maximum(main_db, stated_db)).max() < 1


@pytest.mark.parametrize(("range_m", "bearing_deg"), [(12, 0), (25, 40), (60, 95), (150, 183)])
def test_panels_hold_the_target_by_their_true_patterns(four_panels, range_m, bearing_deg):
    scene = Scene(range_m, (S1,) * 3, (S1,) * 3, bearing_deg)
    commands = Pair(controller(four_panels), controller(four_panels)).settle(*poses_of(scene))
    draws, radio = draw(scene, 14), true_radio(BeamSettings(), four_panels)
    snr_db = commands[0].power_dbm - RADIO.loss_db(draws.range_m) + 81
    for end, command in enumerate(commands):
        beam = {name: np.full(len(snr_db), getattr(command, name)) for name in ("panel", "beam_index")}
        miss_az, miss_el = np.degrees(draws.misses[:, 2 * end : 2 * end + 2]).T
        snr_db += radio.gain_db(beam, 180 * end - bearing_deg + miss_az, miss_el)
    assert commands[0].limit == Limit.NONE
    assert draws.weight @ (snr_db < 2.2) <= 6e-4


def test_the_command_writes_a_codebook(cli, tmp_path):
    path = tmp_path / "book.csv"
    assert cli("codebook", "--out", path, "--size", "4x2", "--panel", "90,0,1,0", "--panel", "-90").returncode == 0
    assert {(beam.panel, beam.y_m) for beam in parse_codebook(path.read_text())} == {(0, 1), (1, 0)}
    refused = cli("codebook", "--out", path, "--panel", "90,1")
    assert (refused.returncode, len(refused.stderr.splitlines())) == (2, 1)
