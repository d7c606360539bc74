"""The learned calibration on disk."""

import contextlib
import functools
import hashlib
import math
import re
from pathlib import Path

import msgspec

from onboard.beam.antennas.codebook import Beam, parse_codebook
from onboard.config.setup import Setup
from onboard.estimator.calibration import Calibration
from onboard.support.errors import UsageError
from onboard.support.files import decode_text, write_atomically

CALIBRATION_VERSION = 1
MAX_BYTES = 1 << 18  # a codebook may have 256 panels
_OF_RADIO = re.compile(r"(antenna|panel_\d+)_mount_deg|link_gain_db")


class _Stored(msgspec.Struct, omit_defaults=True):
    version: int
    installation: str
    learned: Calibration
    radio: str = ""  # the digest that the radio's values in `learned` hold for


def _installation(setup: Setup) -> str:
    """A digest of the settings that say which sensor this is and how it sits. Its recipe is part of the format."""
    settings = setup.settings
    signals = [*settings.imu.accel, *settings.imu.gyro] if settings.imu else []
    facts = [signals, settings.wheels.speed, settings.gnss.antenna_m, settings.estimator.mount_roll_deg]
    return _digest(facts)


def _radio(setup: Setup) -> str:
    """The same for the settings that the misalignment and the gain error are measured against."""
    beam, site = setup.settings.beam, setup.settings.roadside
    antenna = _codebook(setup.codebook) if setup.codebook else [beam.antenna_m, beam.gain_sr]
    budget = [beam.carrier_ghz, beam.noise_dbm, beam.path_loss, beam.absorption_db_km]
    survey = site and [site.lat_deg, site.lon_deg, site.height_m, site.heading_deg, site.pitch_deg, site.roll_deg]
    return _digest([antenna, budget, survey])


@functools.lru_cache(maxsize=4)
def _codebook(text: str) -> str:
    """Of its main lobes, so that side lobes, a comment or a spreadsheet's way of saving it change nothing."""
    try:
        return _digest([[getattr(beam, name) for name in Beam.__struct_fields__] for beam in parse_codebook(text)])
    except UsageError:  # The node will say what is wrong with it.
        return ""


def _digest(facts: object) -> str:
    return hashlib.sha256(msgspec.json.encode(facts)).hexdigest()[:16]


def _read(path: Path) -> _Stored:
    with path.open("rb") as file:
        return msgspec.json.decode(decode_text(file.read(MAX_BYTES)), type=_Stored)


def _of_radio(calibration: Calibration) -> Calibration:
    return {name: learned for name, learned in calibration.items() if _OF_RADIO.fullmatch(name)}


def _still_valid(stored: _Stored, setup: Setup) -> Calibration:
    stale = {} if stored.radio == _radio(setup) else _of_radio(stored.learned)
    return {name: learned for name, learned in stored.learned.items() if name not in stale}


def save_calibration(setup: Setup, calibration: Calibration) -> None:
    """The sensors and the radio are learned at different times, so what the file has and this lacks is kept."""
    if path := setup.settings.node.calibration_file:
        kept: Calibration = {}
        with contextlib.suppress(OSError, ValueError, RecursionError):
            if _fault(stored := _read(path), setup) is None:
                kept = _still_valid(stored, setup)
        learned = kept | calibration
        if setup.settings.beam.feedback == "none":  # Nothing new is known of the radio, and nothing is forgotten.
            learned |= _of_radio(kept)
        radio = _radio(setup) if _of_radio(learned) else ""
        text = msgspec.json.encode(_Stored(CALIBRATION_VERSION, _installation(setup), learned, radio))
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, msgspec.json.format(text) + b"\n")


def load_calibration(setup: Setup) -> tuple[Calibration | None, str | None]:
    """The calibration if there is a usable one, and a message for the user if a file was not usable in full."""
    path = setup.settings.node.calibration_file
    if path is None:
        return None, None
    try:
        if (fault := _fault(stored := _read(path), setup)) is None:
            if (valid := _still_valid(stored, setup)) == stored.learned:
                return valid, None
            cause = "were learned with another codebook, antenna, link budget or survey"
            return (
                valid or None,
                f"{path}: the radio's misalignment and gain {cause}, and are dropped. The rest is kept.",
            )
    except FileNotFoundError:
        return None, None
    except OSError as error:
        return None, f"{path} cannot be read ({error.strerror}). Calibration starts afresh."
    except (ValueError, RecursionError):
        fault = "is damaged"
    aside = path.with_name(f"{path.name}.rejected")
    try:
        path.replace(aside)
    except OSError as error:
        return None, f"{path} {fault}, and cannot be set aside ({error.strerror}). Calibration starts afresh."
    return None, f"{path} {fault}, and was set aside as {aside.name}. Calibration starts afresh."


def _fault(stored: _Stored, setup: Setup) -> str | None:
    if stored.version != CALIBRATION_VERSION:
        return f"has version {stored.version}, which this release does not know"
    if stored.installation != _installation(setup):
        return "was learned with other sensor settings"
    for learned in stored.learned.values():
        if len(learned.value) != len(learned.sd) or not all(0 <= sd < math.inf for sd in learned.sd):
            return "is damaged"
    return None
