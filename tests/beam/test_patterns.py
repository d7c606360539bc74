"""Side lobes in a codebook, and a codebook from measured patterns."""

import numpy as np
import pytest

from onboard.beam.antennas.codebook import Beam, parse_codebook
from onboard.beam.antennas.measured import Measurement, measured_codebook
from onboard.beam.antennas.side_lobes import side_lobes_of
from onboard.support.errors import UsageError
from tests.beam.test_codebook import HEADER, ROW, SECOND
from tests.conftest import ROOT

SWEEPS = ROOT.parent / "shared" / "sweeps"
ANGLES = np.arange(-100.0, 100.5)
IN_DB = Measurement("db", 18.0, 30.0)


def levels_db(centre_deg):
    """10 deg wide, with a lobe of −8 dB 60 deg to its left, over a floor of −20 dB."""
    lobes = [peak - 12.04 * ((ANGLES - centre_deg - off) / 10) ** 2 for peak, off in ((0, 0), (-8, 60))]
    return np.maximum(np.maximum(*lobes), -20)


def table(convert=lambda db: db + 31, names="s03_60GHz,s17_60GHz"):
    rows = zip(ANGLES, convert(levels_db(-30)), convert(levels_db(20) - 2), strict=True)
    return f"Chamber, 2 m\npan,{names}\n" + "".join(",".join(f"{cell:.6g}" for cell in row) + "\n" for row in rows)


def test_a_column_of_version_1_keeps_its_own_meaning_and_the_user_is_told(caplog):
    assert parse_codebook(f"{HEADER},side_lobes_db\n{ROW},13") == [Beam(1, 2, -10.5, 0, 13, 14, 22.5)]
    assert "codebook version 2" in caplog.text


def test_a_pattern_s_angles_keep_their_signs_as_people_write_them():
    text = f"{SECOND},Pattern dB at -12.5,pattern_db_at_+5,pattern_db_at_7\n{ROW},-0.5,−20,"
    for form in (text, text.replace(",", ";").replace(".", ",")):
        (beam,) = parse_codebook(form)
        assert (beam.pattern_azimuths_deg, beam.pattern_db) == ((5, 347.5), (-20, -0.5))


@pytest.mark.parametrize(
    ("unit", "peak_db", "convert"),
    [
        ("db", 18.0, lambda db: db + 31),
        ("dbi", None, lambda db: db + 18),
        ("power", 18.0, lambda db: 3e-7 * 10 ** (db / 10)),
        ("amplitude", 18.0, lambda db: 10 ** (db / 20)),
    ],
)
def test_the_fit_finds_the_beams_in_any_unit(unit, peak_db, convert):
    first, second = parse_codebook(measured_codebook(table(convert), Measurement(unit, peak_db, 30.0))[0])
    found = [(beam.beam_index, beam.azimuth_deg, beam.width_az_deg, beam.gain_db) for beam in (first, second)]
    assert np.array(found) == pytest.approx(np.array([(3, -30, 10, 18), (17, 20, 10, 16)]), abs=0.11)
    # Sectors 4 to 10 were not measured in full, and may hold a lobe like the one in sector 2.
    assert side_lobes_of(first, -24.0) == pytest.approx([-20, -20, -8, -20, *[-8] * 7, -20], abs=0.3)


def test_a_first_column_that_only_counts_the_rows_is_not_taken_for_the_angle():
    header, *rows = table().splitlines()[1:]
    counted = "\n".join([f",{header}", *(f"{number},{row}" for number, row in enumerate(rows))])
    assert measured_codebook(counted, IN_DB)[0] == measured_codebook(table(), IN_DB)[0]


def test_a_clockwise_table_on_two_panels():
    measurement = Measurement("db", 18.0, 30.0, True, ((0, 1, 0, 0), (170, -2, 0, 0)))
    beams = parse_codebook(measured_codebook(table(), measurement)[0])
    assert [(b.panel, round(b.azimuth_deg), b.x_m) for b in beams] == [
        (0, 30, 1),
        (0, -20, 1),
        (1, -160, -2),
        (1, 150, -2),
    ]
    assert side_lobes_of(beams[2], -24.0) == pytest.approx(side_lobes_of(beams[0], -24.0), abs=0.01)
    assert side_lobes_of(beams[2], -24.0)[9:] == pytest.approx((-20, -8, -20), abs=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n10,2\n20,1\n", "no header"),
        ("a,s1\n0,1\n0.5,9\n1.5,1\n", "radians"),
        ("a,s1\n0,1\n10,9\n10,1\n", "line 4 repeats the angle 10"),
        ("a,s1\n0,1\n10,9 dB\n20,1\n", "line 3 holds '9 dB'"),
        ("a,s1\n0,1\n10,1,5\n20,1\n", "line 3 has 3 cells"),
        ("a,s1\n0,1\n10,2\n20,1\n", "none has a main lobe"),
        ("a,s3,s9\ndeg,dB,dB\n0,1,1\n10,9,9\n20,1,1\n", "line 2 holds 'deg'"),
        (table(names="h1,v1"), "repeat a number"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_table_is_refused_with_the_cause(text, message):
    with pytest.raises(UsageError, match=message):
        measured_codebook(text, IN_DB)


@pytest.mark.skipif(not SWEEPS.is_dir(), reason="needs the measured beams")
@pytest.mark.parametrize(("name", "unit", "count"), [("talon", "db", 36), ("deepsense", "amplitude", 63)])
def test_no_measured_value_lies_above_the_main_lobe_and_the_sectors(name, unit, count):
    path = SWEEPS / f"{name}_patterns.csv"
    beams = parse_codebook(measured_codebook(path.read_text(), Measurement(unit, 15.0, 40.0))[0])
    angles, *columns = np.genfromtxt(path, delimiter=",", skip_header=1).T
    assert len(beams) == count
    for beam, column in zip(beams, columns, strict=False):
        measured, off = column if unit == "db" else 20 * np.log10(column), (angles - beam.azimuth_deg + 180) % 360 - 180
        sectors = np.array(side_lobes_of(beam, -24.0))[np.floor(off / 30 + 0.5).astype(int) % 12]
        model = np.maximum(2 - 12.04 * (off / beam.width_az_deg) ** 2, sectors)
        assert np.nanmax(measured - np.nanmax(measured) - model) < 0.3


def test_the_command_asks_for_what_the_table_does_not_say(cli, tmp_path):
    (tmp_path / "in.csv").write_text(table(names="s3,rx"))
    words = (
        "codebook",
        "--out",
        tmp_path / "out.csv",
        "--patterns",
        tmp_path / "in.csv",
        "--unit",
        "dB",
        "--width-el",
        30,
    )
    assert "--peak-gain" in cli(*words).stderr
    assert '"rx" is left out' in cli(*words, "--peak-gain", 18).stdout
    assert [beam.beam_index for beam in parse_codebook((tmp_path / "out.csv").read_text())] == [3]
