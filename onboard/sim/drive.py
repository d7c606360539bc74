"""A scenario, and the drive that each of its cars records."""

import functools
import gzip
import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec
import numpy as np

from onboard.config.load import parse_settings
from onboard.config.settings import RoadsideSettings
from onboard.config.setup import Setup, setup_from_settings
from onboard.core.events import Frame, NmeaBytes
from onboard.logs.text_formats import candump_line
from onboard.scoring.geodesy import Array, Track, moved
from onboard.scoring.reading import REFERENCE_COLUMNS
from onboard.sim.body import Body
from onboard.sim.bus import BATCH, Message, bus_traffic, dbc_text, signal_tables
from onboard.sim.models import CarModel, Chassis, GnssModel
from onboard.sim.path import drive_along
from onboard.sim.receiver import receive
from onboard.sim.routes import DEFAULT_DURATION_S, TRAFFIC_ROUTES, Route, legs_of
from onboard.sim.traffic.paths import Ground, mast_path, traffic_paths
from onboard.support.label import LABEL

CHANNEL = "can0"
DBC_NAME = "sensors.dbc"
TRUTH_HZ = 20.0
RUN_UP_S = 20.0  # driven before the log starts, when it starts on the move
REST_S = 3.0  # A path opens at rest, so that a car still waiting its turn holds that first pose smoothly.
MAST_NAME = "mast"
MAST = CarModel(Chassis(imu_from_axle_m=(0.0, 0.0, 0.0)), gnss=GnssModel(antenna_m=(0.0, 0.0, 0.3)))


class Scenario(msgspec.Struct, frozen=True):
    """In a convoy, as in the paper, each car is where the one ahead was `gap_s` earlier, so the gap closes at a stop.

    On TRAFFIC_ROUTES the cars keep apart, and `gap_s` is the time that a driver leaves to the car ahead.
    """

    route: Route = Route.LAP
    seed: int = 0
    cars: tuple[CarModel, ...] = (CarModel(), CarModel())
    gap_s: float = 3.0
    duration_s: float | None = None  # None: one lap, or two to six minutes of another route
    parked_s: float = 10.0  # before the leader sets off; 0 starts the log with every car on the move
    start_s: float = 1748772000.0  # 2025-06-01 10:00 UTC
    lat_deg: float = 45.53
    lon_deg: float = 9.30
    height_m: float = 180.0
    heading_deg: float = 70.0

    @property
    def length_s(self) -> float:
        return self.duration_s or DEFAULT_DURATION_S[self.route]


def simulate(scenario: Scenario) -> list["SimulatedDrive"]:
    """A convoy's cars are lead, follow, follow2 and so on. Traffic has car01 and so on, and a junction then a mast."""
    rng = np.random.default_rng([scenario.seed, 0])
    origin = np.array([math.radians(scenario.lat_deg), math.radians(scenario.lon_deg), scenario.height_m])
    heading, count, traffic = math.radians(scenario.heading_deg), len(scenario.cars), scenario.route in TRAFFIC_ROUTES
    gap_s = 0.0 if traffic else scenario.gap_s
    ahead_s = REST_S + (0.0 if scenario.parked_s else RUN_UP_S + gap_s * (count - 1))
    whole_s, parked_s = ahead_s + scenario.length_s + 2, REST_S + scenario.parked_s
    if traffic:
        ground = Ground(origin, heading, rng)
        paths = traffic_paths(scenario.route, count, scenario.gap_s, whole_s, parked_s, ground, rng)
        names = [f"car{place + 1:02}" for place in range(count)]
    else:
        paths = [drive_along(legs_of(scenario.route, rng), rng, whole_s, parked_s, origin, heading)] * count
        names = [("lead", "follow")[place] if place < 2 else f"follow{place}" for place in range(count)]
    drives = []
    for place, (name, car, path) in enumerate(zip(names, scenario.cars, paths, strict=True)):
        rng = np.random.default_rng([scenario.seed, 1, place])
        drives.append(SimulatedDrive(name, car, Body(path, car.chassis, ahead_s - place * gap_s, rng), scenario, rng))
    if scenario.route is Route.JUNCTION:
        rng = np.random.default_rng([scenario.seed, 5])
        drives.append(SimulatedMast(Body(mast_path(whole_s, ground), MAST.chassis, ahead_s, rng), scenario, rng))
    return drives


class SimulatedDrive:
    def __init__(self, name: str, car: CarModel, body: Body, scenario: Scenario, rng: np.random.Generator) -> None:
        self.name = name
        self.car = car
        self.start_s = scenario.start_s
        self.duration_s = duration_s = scenario.length_s
        self.gnss_minus_log_s = -car.clock.ahead_s - car.clock.drift_ppm * 1e-6 * duration_s / 2  # at mid-drive
        self._label = f"{LABEL}: route {scenario.route}, seed {scenario.seed}. No real car made this."
        self._body = body
        bus_rng, gnss_rng = rng.spawn(2)
        self._messages = self._bus(bus_rng)
        self._epochs_s, self._epochs = receive(body, car.gnss, self.start_s, duration_s, gnss_rng)

    def truth_at(self, time_s: Array) -> Track:
        """The exact pose and velocity at these GNSS times, named as in pose.csv."""
        return {"time_s": time_s, **self._body.track(time_s - self.start_s)}

    @functools.cached_property
    def truth(self) -> Track:
        return self.truth_at(self.start_s + np.arange(0.0, self.duration_s, 1 / TRUTH_HZ))

    def vehicle_toml(self) -> str:
        gnss = self.car.gnss
        return (
            f'# {self._label}\n\n[node]\nname = "{self.name}"\n\n{self._sensor_tables()}\n'
            f"[gnss]\nantenna_m = {[round(float(m), 3) for m in gnss.antenna_m]}\n"
            f"latency_s = {gnss.stated_latency_s:.3f}\n"
        )

    def setup(self, overrides: Iterable[str] = ()) -> Setup:
        """What loading the written vehicle.toml would give. Paths in `overrides` count from the working folder."""
        source = f"simulated car {self.name}"
        settings = parse_settings(self.vehicle_toml(), source, Path(), [*overrides, "can.dbc=[]"])
        setup = setup_from_settings(settings, source)
        return msgspec.structs.replace(setup, dbcs=((DBC_NAME, dbc_text(self._messages)),)) if self._messages else setup

    def events(self) -> Iterator[Frame | NmeaBytes]:
        """In order of arrival, stamped by the log's clock."""
        sources = [*(message.sent_s for message in self._messages), self._epochs_s]
        since_s = np.concatenate(sources)
        source = np.repeat(np.arange(len(sources)), [len(times) for times in sources])
        row = np.concatenate([np.arange(len(times)) for times in sources])
        order = np.argsort(since_s, kind="stable")
        clock = self.car.clock
        stamp_s = self.start_s + clock.ahead_s + since_s * (1 + clock.drift_ppm * 1e-6)
        layouts = [(m.can_id, 2 * len(m.signals), m.counts.tobytes()) for m in self._messages]
        for at in range(0, len(order), BATCH):
            batch = order[at : at + BATCH]
            for time_s, k, i in zip(stamp_s[batch].tolist(), source[batch].tolist(), row[batch].tolist(), strict=True):
                if k == len(layouts):
                    yield NmeaBytes(time_s, self._epochs[i])
                else:
                    can_id, size, data = layouts[k]
                    yield Frame(time_s, CHANNEL, can_id, False, data[i * size : (i + 1) * size])

    def write(self, folder: Path) -> Path:
        """A drive folder. Its NMEA has no arrival times, so a replay takes them from `gnss.latency_s`."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "vehicle.toml").write_text(self.vehicle_toml(), encoding="utf-8")
        if self._messages:
            (folder / DBC_NAME).write_text(dbc_text(self._messages), encoding="utf-8")
            with _compressed(folder / "can.log.gz") as log:
                log.writelines(candump_line(frame).encode() for frame in self.events() if type(frame) is Frame)
        with _compressed(folder / "gnss.nmea.gz") as log:
            log.writelines(self._epochs)
        rows = np.column_stack([self.truth[column] for column in REFERENCE_COLUMNS])
        header, formats = ",".join(REFERENCE_COLUMNS), "%.3f,%.9f,%.9f,%.3f,%.3f,%.3f,%.3f"
        np.savetxt(folder / "reference.csv", rows, formats, header=header, comments="")
        return folder

    def _bus(self, rng: np.random.Generator) -> list[Message]:
        return bus_traffic(self._body, self.car, self.duration_s, rng)

    def _sensor_tables(self) -> str:
        return f'[can]\ndbc = ["{DBC_NAME}"]\n\n{signal_tables(self.car)}'


class SimulatedMast(SimulatedDrive):
    """A roadside unit. It has no bus, its receiver is its clock, and its survey is as good as its settings say."""

    def __init__(self, body: Body, scenario: Scenario, rng: np.random.Generator) -> None:
        super().__init__(MAST_NAME, MAST, body, scenario, rng)
        (geodetic, angles), stated = body.state(np.zeros(1)), RoadsideSettings(0.0, 0.0, 0.0, 0.0)
        lat, lon, height_m = moved(geodetic, rng.normal(0, stated.position_sd_m, (1, 3)))[0]
        roll, pitch, heading = np.degrees(angles[0]) + rng.normal(0, stated.attitude_sd_deg, 3)
        self._survey = (
            f"lat_deg = {math.degrees(lat):.8f}\nlon_deg = {math.remainder(math.degrees(lon), 360):.8f}\n"
            f"height_m = {height_m:.3f}\nheading_deg = {heading % 360:.2f}\n"
            f"pitch_deg = {pitch:.2f}\nroll_deg = {roll:.2f}\n"
        )

    def _bus(self, rng: np.random.Generator) -> list[Message]:
        return []

    def _sensor_tables(self) -> str:
        return f"[roadside]\n{self._survey}"


def _compressed(path: Path) -> io.BufferedWriter:
    """With no date inside, so that the same seed gives the same bytes."""
    return io.BufferedWriter(gzip.GzipFile(path, "wb", compresslevel=6, mtime=0))
