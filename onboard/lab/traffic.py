"""Many cars that share the air, through the whole pipeline and the simulated radio."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from onboard.node.node import Node
from onboard.replay.convoy import Car, Channel, run_convoy
from onboard.replay.drive import open_drive
from onboard.scoring.traffic import Traffic
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel
from onboard.sim.radio.model import RadioModel
from onboard.sim.radio.replayed import radio_for
from onboard.sim.variety import Fleet


def told_settings(radio: RadioModel, feedback: str) -> list[str]:
    """The nodes are told what a data sheet would say of the radio, and nothing of this one's own faults."""
    told = [f"beam.feedback={feedback}", f"beam.shadowing_db={radio.shadowing_db}"]
    return [*told, f"beam.mount_sd_deg={radio.mount_sd_deg}"] if feedback == "none" else told


class Plan(msgspec.Struct, frozen=True):
    fleet: Fleet
    feedbacks: Sequence[str]
    radio: RadioModel = RadioModel()
    channel: Channel = Channel()
    overrides: tuple[str, ...] = ()

    def settings(self, feedback: str) -> list[str]:
        return [*told_settings(self.radio, feedback), *self.overrides]

    def target(self) -> float:
        """The outage at which the nodes aim. A mistake in the settings is raised here, before the wait."""
        (car,) = simulate(Scenario(cars=(CarModel(),), duration_s=1.0))
        return min(car.setup(self.settings(feedback)).settings.beam.outage for feedback in self.feedbacks)


class Run(msgspec.Struct, frozen=True):
    seed: int
    feedback: str
    traffic: Traffic
    all_commands: dict[str, Any]  # what was sent, judged or not


def run_traffic(plan: Plan, scratch: Path, seed: int) -> list[Run]:
    """The drives go through files, so that a replay of the same folders gives the very same figures."""
    runs = []
    with tempfile.TemporaryDirectory(dir=scratch) as home:
        folders = [drive.write(Path(home, drive.name)) for drive in simulate(plan.fleet.scenario(seed))]
        for feedback in plan.feedbacks:
            drives = [open_drive(folder, overrides=plan.settings(feedback)) for folder in folders]
            radio = radio_for(drives, None, replace(plan.radio, seed=seed))
            cars = [Car(Node(drive.setup), drive.events(), drive.gnss_minus_log_s) for drive in drives]
            for _ in run_convoy(cars, plan.channel, radio=radio):
                pass
            runs.append(Run(seed, feedback, radio.traffic(), radio.spent()))
    return runs
