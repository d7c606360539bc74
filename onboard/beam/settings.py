"""The [beam] table, less its driver."""

from typing import Literal

from onboard.core.table import Table


class BeamSettings(Table, frozen=True):
    policy: Literal["outage", "paper", "fixed"] = "outage"
    outage: float = 6e-4
    delay_s: float = 0.0  # from a command's making to its taking effect
