"""A whole replay: drives in, an output folder out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from onboard.config.calibration_file import load_calibration, save_calibration
from onboard.core.errors import UsageError
from onboard.node.node import Node
from onboard.replay.convoy import Car, Channel, Twin, run_convoy
from onboard.replay.drive import Drive, open_drive
from onboard.replay.output import RunWriter

STEPS_PER_REPORT = 2000


def open_source(
    folder: Path | None, config: Path | None, can: Sequence[Path], nmea: Path | None, overrides: Sequence[str]
) -> Drive:
    return open_drive(folder, config=config, can=can, nmea=nmea, overrides=overrides)


def replay_drives(
    drives: Sequence[Drive],
    out_dir: Path,
    *,
    channel: Channel | None = None,
    peer_gap_s: float | None = None,
    calibrated: bool = False,
    on_progress: Callable[[float], None] = lambda _: None,
) -> dict[str, Any]:
    """Returns what summary.json holds. The twin follows the first drive."""
    channel = channel or Channel()
    cars = [_car(drive, calibrated) for drive in drives]
    twin = Twin(cars[0], peer_gap_s) if peer_gap_s else None
    members: list[Car | Twin] = [*cars, twin] if twin else [*cars]
    with RunWriter(out_dir) as writer:
        for drive in drives:
            writer.add_node(drive.setup.settings, drive.reference)
        if twin:
            writer.add_node(twin.setup.settings, drives[0].reference, twin.gap_s)

        def catch_up() -> None:
            on_progress(sum(drive.progress() for drive in drives) / len(drives))
            for member in members:
                writer.add_notices(member.name, member.journal.drain())

        for count, (name, step) in enumerate(run_convoy(cars, channel, twin)):
            writer.write(name, step)
            if count % STEPS_PER_REPORT == 0:
                catch_up()
        catch_up()
        for car, drive in zip(cars, drives, strict=True):
            writer.describe(
                car.name,
                health=car.node.health(),
                notes=drive.notes,
                diagnosis=car.node.diagnosis(alone=bool(len(members) == 1 or writer.has_tracked(car.name))),
            )
            if calibrated and (calibration := car.node.estimator.calibration()):
                save_calibration(drive.setup, calibration)
        return writer.finish(command="replay", latency_s=channel.latency_s, loss=channel.loss, peer_gap_s=peer_gap_s)


def _car(drive: Drive, calibrated: bool) -> Car:
    calibration = None
    if calibrated:
        if drive.setup.settings.node.calibration_file is None:
            raise UsageError(f"{drive.setup.source}: --calibrated needs a file. Set node.calibration_file.")
        calibration, note = load_calibration(drive.setup)
        drive.remarks.extend([note] if note else [])
    return Car(Node(drive.setup, calibration=calibration), drive.events(), drive.gnss_minus_log_s)
