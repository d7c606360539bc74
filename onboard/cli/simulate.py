"""`v2x-onboard simulate`."""

import math
import shlex
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal

from onboard.cli.options import flag, option
from onboard.support.errors import UsageError
from onboard.support.label import is_simulated
from onboard.support.text import printable

MAX_CARS = 64
MAX_DURATION_S = 86400
MAX_SAMPLES = 20_000_000  # of all IMUs together: a few gigabytes while they are made
YEARS = range(2000, 2080)  # NMEA has two digits for the year
# As in sim.routes, whose import would slow the help.
Route = Literal["lap", "town", "hills", "motorway", "tunnel", "two-way", "junction"]
Sensors = Literal["consumer", "rtk", "production", "town", "random", "random-town"]
RouteOption = Annotated[Route, option("KIND", "lap, town, hills, motorway, tunnel, two-way or junction.")]
SensorsOption = Annotated[Sensors, option("KIND", "consumer, rtk, production, town, random or random-town.")]
Gap = Annotated[float | None, option("S", "From one car to the next. By default 3, or 1.5 in traffic.", min=0, max=60)]


def command(
    out: Annotated[Path, option("DIR", "The folder that gets one drive for each car.")],
    route: RouteOption = "lap",
    seed: Annotated[int, option("N", "The same seed gives the same drive.", min=0)] = 0,
    cars: Annotated[int, option("N", "How many cars. A junction has a roadside unit too.", min=1, max=MAX_CARS)] = 2,
    gap: Gap = None,
    duration: Annotated[
        float | None, option("S", "By default a lap, or 2 to 6 min.", min=5, max=MAX_DURATION_S)
    ] = None,
    sensors: SensorsOption = "consumer",
    imu_rate: Annotated[float | None, option("HZ", "Of every IMU.", min=10, max=1000)] = None,
    moving: Annotated[bool, flag("Start the logs on the move, not parked.", "--moving")] = False,
    start: Annotated[str, option("TIME", "In UTC, unless it has an offset.")] = "2025-06-01T10:00",
    lat: Annotated[float, option("DEG", "Latitude of the start.", min=-89, max=89)] = 45.53,
    lon: Annotated[float, option("DEG", "Longitude of the start.", min=-180, max=180)] = 9.3,
) -> None:
    """Make a seeded drive with exact truth: CAN logs, NMEA and a reference for each car."""
    from msgspec.structs import replace

    from onboard.sim import routes
    from onboard.sim.drive import simulate
    from onboard.sim.variety import Fleet

    if any(math.isnan(number or 0) for number in (gap, duration, imu_rate, lat, lon)):
        raise UsageError("an option is NaN. Give a number.")
    scenario = Fleet(routes.Route(route), cars, sensors, gap, duration).scenario(seed)
    models = tuple(replace(car, imu=replace(car.imu, rate_hz=imu_rate or car.imu.rate_hz)) for car in scenario.cars)
    parked_s = 0.0 if moving else scenario.parked_s
    scenario = replace(scenario, cars=models, parked_s=parked_s, start_s=_unix_s(start), lat_deg=lat, lon_deg=lon)
    if scenario.length_s * sum(car.imu.rate_hz for car in models) > MAX_SAMPLES:
        raise UsageError(f"that is over {MAX_SAMPLES:,} IMU samples. Lower --duration, --cars or --imu-rate.")
    drives = simulate(scenario)
    for folder in (out / drive.name for drive in drives):
        # An earlier simulation may be written over; anything else may be someone's recording.
        if folder.exists() and not is_simulated(folder) and (not folder.is_dir() or any(folder.iterdir())):
            raise UsageError(f"{folder} exists and is not a simulated drive. Choose another --out.")
    folders = [str(drive.write(out / drive.name)) for drive in drives]
    print(f"Simulated {scenario.length_s:g} s of the {route} route. To replay it:")
    print(f"  v2x-onboard replay {shlex.join([*folders, '--out', str(out / 'replay')])}")
    if older := sorted(path.name for path in out.iterdir() if is_simulated(path) and str(path) not in folders):
        print(printable(f"These are left from another simulation, and do not belong with it: {', '.join(older)}."))


def _unix_s(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"--start {text!r} is not a date. Write it as 2025-06-01T10:00.") from None
    if moment.year not in YEARS:
        raise UsageError(f"--start {text!r}: NMEA cannot date that. Choose a year from {YEARS[0]} to {YEARS[-1]}.")
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
