import csv
import gzip
import json
import shutil

import numpy as np
import pytest

from onboard.beam.command import BeamCommand, Limit, LinkState
from onboard.core.events import NmeaBytes
from onboard.replay.drive import open_drive
from onboard.replay.session import replay_drives
from onboard.replay.tables import BeamTable
from onboard.scoring.reading import read_reference
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel, LogClock
from tests.conftest import ROOT
from tests.scoring.whole_run import read_beams, read_poses, score_pose


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return simulate(Scenario(cars=(CarModel(),), duration_s=25.0, parked_s=0.0))[0].write(tmp_path_factory.mktemp("d"))


@pytest.fixture
def drive(made, tmp_path):
    return shutil.copytree(made, tmp_path / "drive")


def test_a_twin_follows_and_both_get_a_hundred_commands_a_second(cli, drive, tmp_path):
    done = cli("replay", drive, "--peer-gap", 3, "--out", tmp_path, "--no-report")
    assert done.returncode == 0 and "to twin: tracking" in done.stdout
    for name, peer, azimuth_deg in (("lead", "twin", 180), ("twin", "lead", 0)):
        beams = read_beams(tmp_path / name / "beam.csv", peer)
        steps_s = np.diff(beams["time_s"])
        assert steps_s.min() > 0 and np.mean(steps_s) == pytest.approx(0.01, rel=0.02)
        assert abs(beams["azimuth_deg"][500]) == pytest.approx(azimuth_deg, abs=3)
    assert json.loads((tmp_path / "summary.json").read_text())["version"] == 1


def test_a_pose_with_no_beam_is_explained(drive, tmp_path):
    assert "add --peer-gap" in replay_drives([open_drive(drive)], tmp_path)["nodes"]["lead"]["diagnosis"]
    picky = open_drive(drive, overrides=["beam.peers=nobody"])
    assert "beam.peers" in replay_drives([picky], tmp_path, peer_gap_s=3)["nodes"]["lead"]["diagnosis"]


def test_calibration_is_used_and_saved_only_when_asked(tmp_path):
    home = simulate(Scenario(cars=(CarModel(),), duration_s=70.0, parked_s=0.0))[0].write(tmp_path / "d")
    early_deg = []
    for calibrated in (True, True, False):
        replay_drives([open_drive(home, overrides=["node.calibration_file=c.json"])], tmp_path, calibrated=calibrated)
        early_deg.append(read_poses(tmp_path / "lead" / "pose.csv")["sd_pitch_deg"][500])
    assert early_deg[1] < early_deg[0] == early_deg[2]


def test_replay_is_causal(drive, tmp_path):
    """Cutting off the later fixes changes nothing before the first of them would have come."""
    replay_drives([open_drive(drive)], tmp_path / "whole")
    text = gzip.decompress((drive / "gnss.nmea.gz").read_bytes())
    (tmp_path / "cut.nmea").write_bytes(text[: text.index(b"$GNRMC,100020.000")])
    replay_drives([open_drive(drive, nmea=tmp_path / "cut.nmea")], tmp_path / "cut")
    whole, cut = (read_poses(tmp_path / name / "lead" / "pose.csv") for name in ("whole", "cut"))
    changed = np.any([whole[name] != cut[name] for name in whole], axis=0)
    rows_to_go = len(changed) - changed.argmax()  # A pose's stamp has the learned time offset in it; its row has not.
    assert 25.0 - rows_to_go / 100 == pytest.approx(20.1, abs=0.015)


@pytest.mark.parametrize(
    ("ahead_s", "words"), [(4.0, "s ahead of"), (-7200.0, "(2.0 h) behind"), (-1.7e9, "years) behind")]
)
def test_clocks_apart_are_aligned_and_the_user_is_told(tmp_path, ahead_s, words):
    (car,) = simulate(Scenario(cars=(CarModel(clock=LogClock(ahead_s)),), duration_s=70.0))
    summary = replay_drives([open_drive(car.write(tmp_path / "d"))], tmp_path)
    assert words in summary["nodes"]["lead"]["notes"][0] and "motion)" in summary["nodes"]["lead"]["notes"][0]
    figures = score_pose(read_poses(tmp_path / "lead" / "pose.csv"), read_reference(tmp_path / "d" / "reference.csv"))
    assert figures["available"] > 0.99 and figures["horizontal_z"] < 2 and figures["heading_rms_deg"] < 1


def test_a_logger_s_stamps_say_when_fixes_came(drive):
    lines = gzip.decompress((drive / "gnss.nmea.gz").read_bytes()).decode().splitlines()
    stamps = (Scenario().start_s + float(line.split(",")[1]) - 100000 + 0.35 for line in lines)
    (drive / "stamped").write_text("".join(f"{at_s:.3f} {line}\n" for at_s, line in zip(stamps, lines, strict=True)))
    first = next(e for e in open_drive(drive, nmea=drive / "stamped").events() if type(e) is NmeaBytes)
    assert first.time_s - Scenario().start_s == pytest.approx(0.35, abs=1e-3)


def test_a_receiver_with_no_date_takes_the_can_log_s(drive, tmp_path):
    lines = gzip.decompress((drive / "gnss.nmea.gz").read_bytes()).splitlines(keepends=True)
    (drive / "gga").write_bytes(b"".join(line for line in lines if b"GGA" in line))
    summary = replay_drives([open_drive(drive, nmea=drive / "gga")], tmp_path)
    assert summary["nodes"]["lead"]["start_s"] == pytest.approx(Scenario().start_s, abs=1)


def test_a_roadside_unit_needs_only_a_receiver(drive, tmp_path):
    (site := tmp_path / "site").mkdir()
    shutil.copy(drive / "gnss.nmea.gz", site)
    place = "lat_deg = 45.5305\nlon_deg = 9.3065\nheight_m = 186\nheading_deg = 0"
    (site / "vehicle.toml").write_text(f'[node]\nname = "mast"\n[roadside]\n{place}')
    nodes = replay_drives([open_drive(drive), open_drive(site)], tmp_path / "out")["nodes"]
    assert nodes["mast"]["links"]["lead"]["tracking"] > 2000 and nodes["lead"]["links"]["mast"]["tracking"] > 2000


def test_a_name_stays_inside_the_output_folder_and_stays_text(drive, tmp_path):
    replay_drives([open_drive(drive, overrides=['node.name="=1,../../x"'])], tmp_path / "a" / "out", peer_gap_s=3)
    assert sorted(path.name for path in (tmp_path / "a").iterdir()) == ["out"]
    with (tmp_path / "a" / "out" / "twin" / "beam.csv").open() as file:
        assert {row["peer"] for row in csv.DictReader(file)} == {"'=1,../../x"}


def test_beam_rows_are_written_as_python_would_format_them(tmp_path):
    table = BeamTable(tmp_path / "beam.csv")
    numbers = -179.9996, -0.0001, 1.8, 120, np.float64(-100.004), 2.5, 7.0, 1.0, 2.0, 3.0, 1e-7
    table.add(BeamCommand(1.75e9, "é" * 16, LinkState.TRACKING, *numbers, Limit.EIRP, 200, 40000, (), 15))
    table.add(BeamCommand(2.0, "a", LinkState.OFF))
    table.close()
    assert (tmp_path / "beam.csv").read_text("utf-8").splitlines()[1:] == [
        f"1750000000.0000,{'é' * 16},tracking,-180.000,0.000,1.800,120.000,-100.00,2.5000,7.00,1.000,2.000,3.00,"
        "0.0000001000,eirp,200,40000,15",
        "2.0000,a,off" + "," * 15,
    ]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "beam.outgae=0.1"], 'unknown setting "beam.outgae". Did you mean "outage"?'),
        (["--set", 'imu.gyro=["Gyro.Rol","",""]'], 'Did you mean "Gyro.Roll"?'),
        (["--set", 'imu.gyro=["","",""]'], "the yaw rate"),
        (["--can", "absent.log"], "absent.log: cannot read it"),
        (["--config", "absent.toml"], "absent.toml: cannot read the settings"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(cli, drive, tmp_path, arguments, words):
    done = cli("replay", drive, "--out", tmp_path / "out", *arguments)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and words in done.stderr


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [("gnss.nmea.gz", b"\xb5b" * 50, "no NMEA sentence"), ("can.log.gz", b"(1.0) can0 555#00\n", "the bus has 0x555")],
)
def test_no_pose_exits_1_and_names_the_starved_stage(cli, drive, tmp_path, file, content, words):
    (drive / file).write_bytes(content)
    done = cli("replay", drive, "--out", tmp_path / "out")
    assert done.returncode == 1 and words in done.stderr and "Traceback" not in done.stderr


def test_the_shipped_drive_is_labelled_and_links(tmp_path):
    homes = sorted(path.parent for path in (ROOT / "replay_logs").glob("*/vehicle.toml"))
    assert len(homes) == 2 and all("SIMULATED" in (home / "vehicle.toml").read_text() for home in homes)
    nodes = replay_drives([open_drive(home) for home in homes], tmp_path)["nodes"]
    assert nodes["lead"]["links"]["follow"]["tracking"] > 4000
