"""Seeded cars and scenarios that span what users have."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.random import Generator

from onboard.sim.drive import Scenario
from onboard.sim.models import CarModel, Chassis, GnssModel, Grade, ImuModel, LogClock, TownModel, WheelModel
from onboard.sim.routes import CONVOY_ROUTES, TRAFFIC_ROUTES, Route
from onboard.sim.traffic.drivers import HEADWAY_S, LEAST_HEADWAY_S, MOST_HEADWAY_S
from onboard.support.errors import UsageError

YEAR_S = 365 * 86400
RTK_CAR = CarModel(gnss=GnssModel(grades=(Grade.RTK_FIXED,)))
PRODUCTION_CAR = CarModel(
    imu=ImuModel(rate_hz=50.0, mount_deg=(0.0, 0.0, 0.0), production=True, accel_step=0.036, gyro_step_deg_s=0.1),
    gnss=GnssModel(rate_hz=1.0, gst_ratio=None),
    wheels=WheelModel(),
)
TOWN_CAR = CarModel(gnss=GnssModel(rate_hz=1.0, gst_ratio=None, town=TownModel()))
_FITTED = {"consumer": CarModel(), "rtk": RTK_CAR, "production": PRODUCTION_CAR, "town": TOWN_CAR}
TRAFFIC_PARKED_S = 3.0  # Many nodes are slow to run, and nothing is judged until they move.
_GRADES = (
    (Grade.STANDALONE,),
    (Grade.RTK_FIXED,),
    (Grade.RTK_FIXED, Grade.RTK_FLOAT),
    (Grade.RTK_FLOAT, Grade.RTK_FIXED, Grade.STANDALONE),
)


class Fleet(msgspec.Struct, frozen=True):
    """Cars on a route, as the command line names them. What is None takes the route's default."""

    route: Route
    cars: int
    sensors: str = "consumer"
    gap_s: float | None = None
    duration_s: float | None = None

    def __post_init__(self) -> None:
        if self.route in TRAFFIC_ROUTES and not (self.gap_s is None or LEAST_HEADWAY_S <= self.gap_s <= MOST_HEADWAY_S):
            wanted = f"seconds from {LEAST_HEADWAY_S:g} to {MOST_HEADWAY_S:g}"
            raise UsageError(f"--gap is {self.gap_s:g}. On the route {self.route}, give {wanted}.")

    def scenario(self, seed: int) -> Scenario:
        town = self.sensors == "random-town"
        cars = tuple(_FITTED.get(self.sensors) or random_car(seed, place, town=town) for place in range(self.cars))
        scenario = Scenario(self.route, seed, cars, duration_s=self.duration_s)
        if self.route in TRAFFIC_ROUTES:
            scenario = replace(scenario, gap_s=HEADWAY_S, parked_s=TRAFFIC_PARKED_S)
        return scenario if self.gap_s is None else replace(scenario, gap_s=self.gap_s)


def random_scenario(
    seed: int, cars: int = 1, route: Route | None = None, duration_s: float | None = None, *, town: bool = False
) -> Scenario:
    """Random cars at a random place and date. Unless one is given, the seeds take the routes in turn.

    With `town`, every receiver errs as among buildings.
    """
    rng = np.random.default_rng([seed, 2])
    return Scenario(
        route=route or CONVOY_ROUTES[seed % len(CONVOY_ROUTES)],
        seed=seed,
        cars=tuple(random_car(seed, place, town=town) for place in range(cars)),
        gap_s=rng.uniform(2, 4),
        duration_s=duration_s,
        parked_s=rng.uniform(5, 20) if rng.random() < 0.6 else 0.0,
        start_s=float(Scenario().start_s + rng.integers(-3 * YEAR_S, YEAR_S)),
        lat_deg=rng.uniform(-55, 75),
        lon_deg=rng.uniform(-180, 180),
        height_m=rng.uniform(50, 2000),
        heading_deg=rng.uniform(0, 360),
    )


def random_car(seed: int, place: int = 0, *, town: bool = False) -> CarModel:
    """`place` tells apart the cars of one convoy."""
    rng = np.random.default_rng([seed, 3, place])
    imu = _imu(rng)
    wheels = WheelModel(_pick(rng, 25, 50, 100), rng.uniform(0.005, 0.05), rng.uniform(0.975, 1.025))
    chassis = Chassis(
        imu_from_axle_m=(rng.uniform(0.0, 2.2), rng.uniform(-0.4, 0.4), rng.uniform(0.1, 1.1)),
        roll_deg_per_m_s2=rng.uniform(0.25, 0.6),
        pitch_deg_per_m_s2=rng.uniform(0.12, 0.35),
        slip_deg_per_m_s2=rng.uniform(0.15, 0.4),
        rocking_deg=rng.uniform(0.08, 0.25),
        heave_m=rng.uniform(0.002, 0.006),
    )
    clock = LogClock(_pick(rng, 0, 0, 1, -1) * _spread(rng, 3, YEAR_S), rng.normal(0, 15))
    car = CarModel(chassis, imu, _gnss(rng), wheels if imu.production or rng.random() < 0.35 else None, clock)
    return replace(car, gnss=_in_town(car.gnss, rng)) if town else car


def _pick(rng: Generator, *choices: float) -> float:
    return float(rng.choice(choices))


def _spread(rng: Generator, least: float, most: float) -> float:
    """Even on a logarithmic scale."""
    return math.exp(rng.uniform(math.log(least), math.log(most)))


def _imu(rng: Generator) -> ImuModel:
    production = rng.random() < 0.15
    askew_deg = 2.0 if production else 15.0  # a car maker bolts its sensor down straight
    roughness = _spread(rng, 0.3, 3.0)  # from an industrial module to a phone's chip
    coarse = production or rng.random() < 0.15
    return ImuModel(
        rate_hz=_pick(rng, 50, 100) if production else _pick(rng, 50, 100, 100, 104, 200),
        lag_s=_spread(rng, 0.003, 0.2),
        jitter_s=_spread(rng, 0.0001, 0.002),
        mount_deg=(rng.normal(0, 1), rng.uniform(-askew_deg, askew_deg), rng.uniform(-askew_deg, askew_deg)),
        production=production,
        accel_bias_sd=0.07 * roughness,
        accel_drift_sd=0.01 * roughness,
        accel_scale_sd=_spread(rng, 0.003, 0.025),
        accel_density=0.002 * roughness,
        accel_step=_pick(rng, 0.036, 0.125) if coarse else _pick(rng, 0.002, 0.01),
        accel_vibration=_spread(rng, 0.1, 0.6),
        gyro_bias_sd_deg_s=0.4 * roughness,
        gyro_drift_sd_deg_s=0.012 * roughness,
        gyro_scale_sd=_spread(rng, 0.002, 0.006),
        gyro_density_deg_s=0.008 * roughness,
        gyro_step_deg_s=_pick(rng, 0.1, 0.25) if coarse else 0.008,
        gyro_vibration_deg_s=_spread(rng, 0.1, 1.0),
        drift_time_s=_spread(rng, 100, 1000),
    )


def _gnss(rng: Generator) -> GnssModel:
    grades = _GRADES[rng.choice(len(_GRADES), p=[0.6, 0.1, 0.15, 0.15])]
    latency_s = _spread(rng, 0.05, 0.5)
    has_speed = rng.random() < 0.92
    return GnssModel(
        rate_hz=_pick(rng, 1, 2, 4, 5, 10, 10),
        latency_s=latency_s,
        stated_latency_s=max(latency_s + rng.normal(0, 0.04), 0.0),  # within gnss.latency_sd_s's default
        velocity_lag_s=rng.uniform(0.02, 0.15) if rng.random() < 0.35 else 0.0,
        antenna_m=(rng.uniform(-1.5, 1.0), rng.uniform(-0.5, 0.5), rng.uniform(0.2, 1.2)),
        grades=grades,
        range_error_m=1.2 * _spread(rng, 0.78, 1.25),
        vertical_ratio=rng.uniform(1.8, 2.2),
        fast_time_s=_spread(rng, 10, 40),
        slow_time_s=_spread(rng, 100, 400),
        constellation_time_s=_spread(rng, 30, 120),
        velocity_sd_m_s=_spread(rng, 0.02, 0.1),
        gst_ratio=_spread(rng, 0.87, 1.15) if rng.random() < 0.65 else None,
        has_speed=has_speed,
        has_course=has_speed and rng.random() < 0.9,
        has_height=rng.random() < 0.95,
        has_separation=rng.random() < 0.8,
        heading_sd_deg=rng.uniform(0.3, 0.6) if rng.random() < 0.1 else None,
    )


def _in_town(gnss: GnssModel, rng: Generator) -> GnssModel:
    """From a good receiver on a wide road to a poor one in a canyon. One in five has no filter of its own."""
    size, raw = _spread(rng, 0.33, 1.7), rng.random() < 0.2
    town = TownModel(
        sd_m=3.0 * size,
        vertical_ratio=rng.uniform(1.6, 3.0),
        smoothing_s=0.0 if raw else _spread(rng, 2, 8),
        scatter_m=size * (_spread(rng, 1, 3) if raw else _spread(rng, 0.02, 0.15)),
        velocity_sd_m_s=math.sqrt(size) * _spread(rng, 0.12, 0.3),
        velocity_smoothing_s=0.0 if raw else rng.uniform(0.1, 0.6),
        cn0_db_hz=32 - 8 * math.log10(size) + rng.normal(0, 2),  # a phone's antenna is worse than a roof's
        holds=not raw and rng.random() < 0.4,
    )
    ratio = _spread(rng, 0.8, 2.5) if rng.random() < 0.35 else None  # A stated sigma misses most of a reflection.
    rate_hz = _pick(rng, 1, 1, 1, 5, 10)
    return replace(gnss, rate_hz=rate_hz, grades=(Grade.STANDALONE,), velocity_lag_s=0.0, gst_ratio=ratio, town=town)
