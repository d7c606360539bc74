"""Whole replays, as processes."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, cost_of
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel


def _simulated(folder: Path, seconds: float) -> Path:
    return simulate(Scenario(cars=(CarModel(),), duration_s=seconds))[0].write(folder / f"simulated-{seconds:g}-s")


def _replay(folder: Path, drive: Path, *more: object) -> tuple[object, ...]:
    return "-m", "onboard", "replay", drive, "--out", folder / "out", "--no-report", *more


def against_bare_read(folder: Path, drives: Path) -> Iterator[Row]:
    cost_of(*_replay(folder, _simulated(folder, 12), "--peer-gap", 3))  # compiles
    drive = drives / "denmark-country" if (drives / "denmark-country").is_dir() else _simulated(folder, 2400)
    read = "-m", "benchmarks.bare_read", drive / "can.log.gz", next(drive.glob("*.dbc"))
    # By turns, and each at its quickest, as the machine's speed drifts.
    commands = read, _replay(folder, drive), read, _replay(folder, drive, "--peer-gap", 3)
    rounds = [[cost_of(*command).seconds for command in commands] for _ in range(2)]
    first, alone, second, twinned = map(min, *rounds)
    bare = min(first, second)
    yield Row(f"Bare read and decode of `{drive.name}`", f"{bare:.1f} s")
    for what, seconds, most in (("`replay --no-report`", alone, 4), ("The same with `--peer-gap 3`", twinned, 7)):
        yield Row(what, f"{seconds:.1f} s, {seconds / bare:.1f} times", f"{most} times", seconds <= most * bare)


def scaling(folder: Path, drives: Path) -> Iterator[Row]:
    start, one, ten = (
        min(cost_of(*command) for command in [_replay(folder, _simulated(folder, seconds))] * repeats)
        for seconds, repeats in ((12, 2), (212, 2), (2012, 1))
    )
    ratio = (ten.seconds - start.seconds) / (one.seconds - start.seconds)
    measured = f"{ratio:.1f} times the time, less start-up; {one.peak_mb:.0f} and {ten.peak_mb:.0f} MB"
    met = 5 < ratio < 11.5 and ten.peak_mb < 1.05 * one.peak_mb
    yield Row("Ten times the log", measured, "10 times, same memory", met)
