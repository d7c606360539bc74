"""What a replay needs of a radio in its loop. The simulator, which is a layer above, has one."""

from typing import Any, Protocol

import msgspec

from onboard.beam.command import BeamCommand
from onboard.core.events import Reading


class Answer(msgspec.Struct, gc=False):
    reading: Reading | None  # None if it was lost. It is stamped with its arrival, on the scale of the command's making
    true_snr_db: float  # in the commanded beam; minus infinity while the peer is silent


class Air(Protocol):
    def command(self, name: str, time_s: float, command: BeamCommand) -> Answer | None:
        """Obey a command that the node `name` made at `time_s`."""

    def facts(self) -> dict[str, Any]:
        """For the summary's `radio`, once the run is over."""

    def true_mounts_deg(self, name: str) -> dict[str, tuple[float, float, float]]:
        """Each panel's roll, nose-up pitch and leftward yaw, named as in the calibration."""

    def true_gain_error_db(self, name: str, peer: str) -> float:
        """Of both ends together."""

    def link_facts(self, name: str, peer: str, from_s: float, to_s: float) -> dict[str, float | None] | None:
        """How what `name` sent reached `peer` between these times. None if nothing can be judged."""
