"""What a radio's driver must do."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from onboard.beam.command import BeamCommand
from onboard.config.devices import DriverSettings


class Driver(ABC):
    """Its methods run on a thread of their own and may block. After any exception it is closed and opened again."""

    never_blocks = False  # if so, `send` and `poll` run in the control loop, which saves a tenth of a millisecond
    honours_expiry = False  # the radio falls silent by itself at a command's `expires_s`; if not, `off` is called

    def __init__(self, settings: DriverSettings) -> None:
        """Open nothing yet. Raise ValueError, with the mend, for bad settings."""
        self.settings = settings

    def check_power_steps(self, least_dbm: float, step_db: float) -> None:  # noqa: B027
        """Raise ValueError if these powers would be rounded on their way to the radio."""

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def send(self, commands: Sequence[BeamCommand]) -> None:
        """The newest command for each of some links. One whose state is "off" has no numbers, and ends its link."""

    @abstractmethod
    def off(self) -> None:
        """Silence every link, also those that another process set up."""

    def poll(self) -> Iterable[tuple[str, float]]:
        """Each peer and SNR in dB that the radio has reported since the last call. It does not wait."""
        return ()

    @abstractmethod
    def close(self) -> None:
        """Also called when `open` has failed."""
