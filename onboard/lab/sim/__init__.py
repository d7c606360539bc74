"""Seeded drives with exact truth, as files or in memory. It shares no mathematics with the filter."""

from onboard.lab.route import Route
from onboard.lab.sim.drive import Scenario, SimulatedDrive, simulate
from onboard.lab.sim.models import CarModel, Chassis, GnssModel, Grade, ImuModel, LogClock, WheelModel
from onboard.lab.sim.reseed import events_with_gnss_error
from onboard.lab.sim.variety import random_car, random_scenario

__all__ = [
    "CarModel",
    "Chassis",
    "GnssModel",
    "Grade",
    "ImuModel",
    "LogClock",
    "Route",
    "Scenario",
    "SimulatedDrive",
    "WheelModel",
    "events_with_gnss_error",
    "random_car",
    "random_scenario",
    "simulate",
]
