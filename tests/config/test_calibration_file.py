import pytest

from onboard.config.calibration_file import load_calibration, save_calibration
from onboard.config.load import parse_settings
from onboard.config.setup import Setup
from onboard.estimator.calibration import Learned
from tests.making import IMU_TOML

LEARNED = {"mount_yaw_deg": Learned((4.5,), (0.1,))}


def setup_in(folder, imu=IMU_TOML):
    return Setup(parse_settings(f'[node]\ncalibration_file = "state/c.json"\n{imu}', "test", folder), "test")


def test_it_comes_back_and_leaves_no_draft(tmp_path):
    assert load_calibration(setup_in(tmp_path)) == (None, None)
    save_calibration(setup_in(tmp_path), LEARNED)
    assert load_calibration(setup_in(tmp_path)) == (LEARNED, None)
    assert [path.name for path in (tmp_path / "state").iterdir()] == ["c.json"]


@pytest.mark.parametrize(
    ("spoil", "imu", "words"),
    [
        (lambda text: "", IMU_TOML, "is damaged"),
        (lambda text: text[:-20], IMU_TOML, "is damaged"),
        (lambda text: text.replace("0.1", "-1"), IMU_TOML, "is damaged"),
        (lambda text: text.replace('"version": 1', '"version": 9'), IMU_TOML, "version 9"),
        (str, IMU_TOML.replace('"Gyro.Z', '"-Gyro.Z'), "other sensor settings"),
    ],
)
def test_a_bad_file_is_set_aside_whole(tmp_path, spoil, imu, words):
    save_calibration(setup_in(tmp_path), LEARNED)
    path = tmp_path / "state" / "c.json"
    path.write_text(text := spoil(path.read_text()))
    calibration, message = load_calibration(setup_in(tmp_path, imu))
    assert calibration is None and words in message
    assert not path.exists() and path.with_name("c.json.rejected").read_text() == text


def test_a_folder_that_cannot_be_looked_into_stops_nothing(tmp_path):
    calibration, message = load_calibration(setup_in(tmp_path / ("x" * 300)))
    assert calibration is None and "cannot be read (File name too long)" in message
