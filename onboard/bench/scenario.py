"""A bench scenario file, version 1."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from onboard.config.load import load_table
from onboard.sim.faults import Fault, RadioFault
from onboard.support.table import Table

Positive = Annotated[float, Meta(gt=0)]


class Limits(Table, frozen=True):
    rate_hz: Positive = 95.0
    latency_ms: Positive = 10.0  # 99th percentile, the bench's own jitter included
    pointing_deg: Positive = 8.0  # RMS in azimuth
    outage: Annotated[float, Meta(ge=0, le=1)] = 0.01
    recovery_s: Positive = 5.0


class BenchScenario(Table, frozen=True):
    version: Literal[1] = 1
    duration_s: Annotated[float, Meta(ge=5, le=86400)] = 40.0  # at most: the drive may end sooner
    settle_s: Annotated[float, Meta(ge=0)] = 10.0  # from the car's first motion until judging starts
    peer_gap_s: Annotated[float, Meta(gt=0, le=60)] = 3.0
    limits: Limits = Limits()
    fault: tuple[Fault, ...] = ()
    radio_seed: Annotated[int, Meta(ge=0)] = 0  # of the simulated radio's misalignment, gain error and shadowing
    radio_fault: tuple[RadioFault, ...] = ()

    @property
    def all_faults(self) -> tuple[Fault | RadioFault, ...]:
        return *self.fault, *self.radio_fault

    def __post_init__(self) -> None:
        for fault in self.all_faults:
            if fault.kind == "host_clock_step":
                raise ValueError("the bench cannot reach the unit's host clock. Remove that fault")
            if fault.end_s + self.limits.recovery_s > self.duration_s:
                raise ValueError(f"the {fault.kind} at {fault.at_s:g} s leaves no time to recover. Raise duration_s")


def load_scenario(path: Path | None) -> BenchScenario:
    return load_table(path, BenchScenario, "the scenario") if path else BenchScenario()
