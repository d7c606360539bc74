"""What must hold at every step of a car, whatever befalls it."""

import math
import operator
from array import array
from collections import deque

import numpy as np
from msgspec.structs import fields

from onboard.beam.antennas.codebook import parse_codebook
from onboard.beam.command import MAX_PROBES, BeamCommand, Limit, LinkState
from onboard.config.setup import Setup
from onboard.node.linker import Step
from onboard.scoring.geodesy import Track

DIRECTIVITY_DEG2 = 16 * math.log(2) * math.degrees(1) ** 2  # of a Gaussian beam, times the product of its widths
SECOND_S, ROUNDING_DB = 0.9999, 1e-6  # as times and steps of power are rounded
# A link with one of these is not yet as it was. The others are the poses' or the radio's, and no fault's doing.
NOT_BACK = frozenset((Limit.SEARCHING, Limit.BLOCKED, Limit.FEEDBACK, Limit.INTERFERENCE, Limit.UNSERVED))
_NUMBERS = operator.attrgetter(*(field.name for field in fields(BeamCommand) if field.type in (float, float | None)))
_OFF, _TRACKING = LinkState.OFF, LinkState.TRACKING


class Breach(Exception):
    """Of one of the campaign's rules."""


class Watch:
    """It also notes when the link to `peer` tracks, by the true time, as a fault may put the node's clock out."""

    def __init__(self, setup: Setup, peer: str) -> None:
        self._name, self._beam, self._peer = setup.settings.node.name, setup.settings.beam, peer
        beams = parse_codebook(setup.codebook) if setup.codebook else ()
        self._gains_db = {(beam.panel, beam.beam_index): beam.gain_db for beam in beams}
        self._budget = self._beam.probes_per_s if self._beam.feedback == "probes" else 0
        self._probed_s: deque[float] = deque()
        self._tracking = array("d")  # time, and 0 or 1

    def check(self, now_s: float, step: Step) -> None:
        if step.pose is not None and not math.isfinite(step.pose.data.dot(step.pose.data)):
            raise Breach(f"{self._name} gave a pose that is not finite")
        for command in step.commands:
            if command.state is not _OFF and (fault := self._fault_of(command)):
                raise Breach(f"{self._name} gave a command {fault}")
            if command.peer == self._peer:  # With no key, a corrupt message can invent another.
                self._tracking.extend((now_s, command.state is _TRACKING and command.limit not in NOT_BACK))
                if command.probes and self._probes_in_second(now_s, len(command.probes)) > self._budget:
                    raise Breach(f"{self._name} asked for more than {self._budget:g} probes in a second")

    def forget_probes(self) -> None:
        """A node that has started again cannot know of them."""
        self._probed_s.clear()

    def tracking(self) -> Track:
        return dict(zip(("time_s", "tracking"), np.array(self._tracking).reshape(-1, 2).T, strict=True))

    def _fault_of(self, command: BeamCommand) -> str | None:
        beam, total = self._beam, sum(_NUMBERS(command))
        for probe in command.probes:
            total += probe.azimuth_deg + probe.elevation_deg + probe.width_az_deg + probe.width_el_deg
        if not math.isfinite(total):
            return "that is not finite"
        assert command.width_az_deg and command.width_el_deg and command.power_dbm is not None
        if command.panel is None or command.beam_index is None:
            gain_db = 10 * math.log10(DIRECTIVITY_DEG2 / command.width_az_deg / command.width_el_deg)
        else:
            gain_db = self._gains_db[command.panel, command.beam_index]
        if command.power_dbm + gain_db > beam.eirp_limit_dbm:
            return "over the EIRP limit"
        if not beam.min_power_dbm - ROUNDING_DB <= command.power_dbm <= beam.max_power_dbm + ROUNDING_DB:
            return "outside the limits of power"
        return f"with over {MAX_PROBES} probes" if len(command.probes) > MAX_PROBES else None

    def _probes_in_second(self, now_s: float, more: int) -> int:
        self._probed_s.extend([now_s] * more)
        while self._probed_s[0] < now_s - SECOND_S:
            self._probed_s.popleft()
        return len(self._probed_s)
