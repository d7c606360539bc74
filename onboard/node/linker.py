"""The radio half of a node: from our pose and the peers' messages to beam commands and our own message."""

from collections.abc import Sequence

import msgspec

from onboard.beam.command import BeamCommand
from onboard.beam.controller import BeamController
from onboard.config.setup import Setup
from onboard.core.neighbour import Neighbour
from onboard.core.pose import Pose
from onboard.core.prediction import predict
from onboard.estimator.calibration import Calibration, Learned
from onboard.peers.exchange import Exchange
from onboard.support.journal import Journal
from onboard.support.snapshot import Stateful

MAX_POSE_AGE_S = 3.0  # an IMU gap of 2 s is bridged; past this the pose is lost


class Step(msgspec.Struct, gc=False):
    """What a node gives back."""

    time_s: float  # the present, on the GNSS time scale
    pose: Pose | None  # a new estimate, at the instant of its IMU sample
    commands: Sequence[BeamCommand] = ()
    datagram: bytes | None = None  # to send to the peers


class Linker(Stateful):
    STATE = ("exchange", "beams", "pose", "stepped_s")

    def __init__(
        self,
        setup: Setup,
        journal: Journal,
        session: int,
        *,
        with_messages: bool = True,
        calibration: Calibration | None = None,
    ) -> None:
        settings = setup.settings
        beam, learned = settings.beam, {name: (each.value, each.sd) for name, each in (calibration or {}).items()}
        self.exchange = Exchange(
            settings.node.name, settings.link, setup.keys, session, journal, beam.peers, beam.feedback != "none"
        )
        self.beams = BeamController(beam, setup.codebook, journal, learned, settings.node.name)
        self.pose: Pose | None = None
        self.stepped_s = 0.0
        self.neighbours: Sequence[Neighbour] = ()  # as of the last step, for display
        self._delay_s, self._with_messages = settings.beam.delay_s, with_messages

    def locate(self, pose: Pose | None) -> None:
        """Take this as our pose from now on."""
        self.pose = pose

    def receive(self, now_s: float, datagram: bytes) -> None:
        self.exchange.receive(now_s, self.pose, datagram)

    def step(self, now_s: float, time_sd_s: float, fresh: Pose | None, steady_s: float | None = None) -> Step:
        self.stepped_s = now_s
        effect_s = now_s + self._delay_s
        if self.pose is not None and now_s - self.pose.time_s > MAX_POSE_AGE_S:
            self.pose = None
        self.neighbours = self.exchange.neighbours(effect_s)
        own = predict(self.pose, effect_s) if self.pose and self.neighbours else self.pose
        commands = self.beams.step(effect_s, time_sd_s, own, self.neighbours, steady_s)
        return Step(now_s, fresh, commands, self.message() if self._with_messages else None)

    def message(self) -> bytes | None:
        """For the peers, as of the last step."""
        beams, pose = self.beams, self.pose
        return (
            self.exchange.encode(self.stepped_s, pose, beams.promises, beams.reports, beams.bulletin) if pose else None
        )

    def calibration(self) -> Calibration:
        """What the radio has taught."""
        return {name: Learned(tuple(value), tuple(sd)) for name, (value, sd) in self.beams.alignment.learned().items()}

    def stop(self, now_s: float) -> Step:
        return Step(now_s, None, self.beams.stop(now_s + self._delay_s))
