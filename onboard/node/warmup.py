"""Loads or compiles every kernel that a node will need, before a real sample has to wait for one."""

import math

import msgspec
import numpy as np

from onboard.beam.command import BeamCommand
from onboard.beam.tracking.rehearsal import rehearse
from onboard.config.setup import Setup
from onboard.core.events import Reading
from onboard.core.pose import Pose, ground_distance_m
from onboard.core.prediction import predict
from onboard.core.samples import Fix, FixQuality, ImuSample, WheelSample
from onboard.node.linker import Linker
from onboard.node.node import Node
from onboard.support.journal import Journal

START_S = 1.7e9
SPEED_M_S = 10.0
EARTH_M = 6.335e6  # the meridian's radius at the equator
PLACES_M = (0.0, 30.0, 70.0, 110.0)  # of the cars along the road
LINK_STEP_S = 0.05


def warm_up(setup: Setup) -> None:
    setup = msgspec.structs.replace(setup, keys=None)
    warm_up_estimator(setup)
    warm_up_links(setup)


def warm_up_estimator(setup: Setup) -> None:
    """Drive a throw-away car north for a few seconds, through a change of fix quality and an IMU gap."""
    estimator = Node(setup).estimator
    for tick in range(300):
        time_s = START_S + tick / 100
        if tick % 10 == 0:
            quality = FixQuality.RTK_FLOAT if tick % 20 else FixQuality.STANDALONE
            lat = SPEED_M_S * (time_s - START_S) / EARTH_M
            estimator.observe(Fix(time_s, lat, 0.0, 0.0, True, quality, speed_m_s=SPEED_M_S, course=0.0, heading=0.0))
            estimator.observe(WheelSample(time_s, SPEED_M_S))
        if 150 <= tick < 180:
            estimator.idle(time_s)
        else:
            shake = 0.01 * math.sin(tick)
            estimator.advance(ImuSample(time_s, (shake, shake, 9.78 + shake), (shake, shake, shake)))
    estimator.health()


def warm_up_links(setup: Setup) -> None:
    _link_cars(setup.changed("beam", feedback="none"))  # A closed loop falls back on the open one.
    if setup.settings.beam.feedback != "none":
        _link_cars(setup)
        rehearse(setup.settings.beam, setup.codebook)


def _link_cars(setup: Setup) -> None:
    """Throw-away cars in a row. Each has more peers than links, and the last has too little power."""
    setup = setup.changed("beam", peers=(), max_links=1)
    feeble = setup.changed("beam", max_power_dbm=setup.settings.beam.min_power_dbm)
    setups = [*[setup] * (len(PLACES_M) - 1), feeble]
    cars = [Linker(each.changed("node", name=f"car{k}"), Journal(), session=k) for k, each in enumerate(setups)]
    poses = [
        Pose.from_local(
            START_S,
            (north_m / EARTH_M, 0.0, 0.0),
            velocity_local=(0.0, SPEED_M_S, 0.0),
            covariance_local=np.eye(9) / 1e4,
        )
        for north_m in PLACES_M
    ]
    for tick in range(40):
        time_s = START_S + tick * LINK_STEP_S
        for car, pose in zip(cars, poses, strict=True):
            car.locate(predict(pose, time_s))
            step = car.step(time_s, 0.05, None, time_s)
            for hearer in cars:
                if step.datagram:
                    hearer.receive(time_s, step.datagram)
            for command in step.commands:
                car.beams.read(_reading(command))
    cars[0].beams.health()
    poses[0].local()
    ground_distance_m(poses[0].data, poses[1].data)  # as in a crowd too large to take whole


def _reading(command: BeamCommand) -> Reading:
    """As if the beam were on target."""
    return Reading(
        0.0, command.peer, command.time_s, 8.0 + math.sin(command.time_s * 1e3), (3.0,) * len(command.probes)
    )
