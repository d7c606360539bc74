"""A convoy's run with the simulated radio in the loop."""

import itertools
from collections.abc import Sequence

import msgspec

from onboard.lab.drives import TrialDrive
from onboard.node.node import Node
from onboard.replay.convoy import Car, Channel, run_convoy
from onboard.scoring.loop import Judged, pooled
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.station import Station


class LoopRun(msgspec.Struct, frozen=True):
    judged: Judged  # both directions between each car and the next
    radio: SimulatedRadio
    nodes: list[Node]


def radio_between(
    drives: Sequence[TrialDrive], model: RadioModel | None = None, *, judging: bool = True
) -> SimulatedRadio:
    return SimulatedRadio([Station.of(drive.setup, drive.truth) for drive in drives], model, judging=judging)


def cars_of(drives: Sequence[TrialDrive]) -> list[Car]:
    return [Car(Node(drive.setup), drive.events, drive.gnss_minus_log_s) for drive in drives]


def judge_convoy(radio: SimulatedRadio, names: Sequence[str]) -> Judged:
    return pooled(radio.judge(*link) for a, b in itertools.pairwise(names) for link in ((a, b), (b, a)))


def run_loop(drives: Sequence[TrialDrive], model: RadioModel | None = None, channel: Channel | None = None) -> LoopRun:
    radio, cars = radio_between(drives, model), cars_of(drives)
    for _ in run_convoy(cars, channel, radio=radio):
        pass
    return LoopRun(judge_convoy(radio, [car.name for car in cars]), radio, [car.node for car in cars])
