"""What a radio's driver must do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from onboard.beam.command import BeamCommand
from onboard.config.devices import DriverSettings
from onboard.core.events import Reading

Reply = Reading | tuple[str, float]  # The pair is a peer and an SNR in dB, for no command in particular.


def reply_of(peer: str, command_s: float | None, snr_db: float | None, probes_db: tuple[float | None, ...]) -> Reply:
    """A pair where that says it all."""
    if command_s is None and snr_db is not None and not probes_db:
        return peer, snr_db
    return Reading(0.0, peer, command_s, snr_db, probes_db)


class Driver(ABC):
    """Its methods run on a thread of their own and may block. After any exception it is closed and opened again."""

    never_blocks = False  # if so, `send` and `poll` run in the control loop, which saves a tenth of a millisecond
    honours_expiry = False  # the radio falls silent by itself at a command's `expires_s`; if not, `off` is called
    carries_probes = False  # the radio gets each command's `probes`, and `poll` gives what it heard in them
    carries_channel = False  # the radio sends and listens on each command's `channel`
    takes_refusals = False  # it also gets the `off` that says, each second, that a peer with no link is unserved
    unreadable = 0  # add one for each reply that makes no sense, and raise nothing

    def __init__(self, settings: DriverSettings) -> None:
        """Open nothing yet. Raise ValueError, with the mend, for bad settings."""
        self.settings = settings

    def check_power_steps(self, least_dbm: float, step_db: float) -> None:  # noqa: B027
        """Raise ValueError if these powers would be rounded on their way to the radio."""

    def expect_feedback(self, feedback: str, links: int) -> None:
        """Readings are to steer up to `links` links. Raise ValueError, with the mend, if they cannot be had.

        It is called before `open`, with "snr" or "probes". Without it, no command has probes, searches or is blocked.
        """
        if type(self).poll is Driver.poll:
            raise ValueError("this driver gives no readings. Give it a `poll`, or remove beam.feedback")
        if feedback == "probes" and not self.carries_probes:
            raise ValueError('this driver carries no probes. Set beam.feedback = "snr"')

    def expect_channels(self, channels: Sequence[int]) -> None:
        """Raise ValueError, with the mend, if links cannot be put on these. With none, no command has a channel."""
        if len(set(channels)) > 1 and not self.carries_channel:
            raise ValueError("this driver cannot tell the radio a channel. List only the one that it is set to")

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def send(self, commands: Sequence[BeamCommand]) -> None:
        """The newest command for each of some links. One whose state is "off" has no numbers, and ends its link."""

    @abstractmethod
    def off(self) -> None:
        """Silence every link, also those that another process set up."""

    def poll(self) -> Iterable[Reply]:
        """What the radio has reported since the last call. It does not wait. The daemon sets a reading's `time_s`."""
        return ()

    def reply_descriptor(self) -> int | None:
        """While open: one that is readable when `poll` has something. Without it, `poll` is called on a timer."""
        return None

    @abstractmethod
    def close(self) -> None:
        """Also called when `open` has failed."""
