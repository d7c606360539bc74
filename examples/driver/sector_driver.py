"""A worked example: a radio with one link, whose kernel driver takes a sector and a power in two files."""

from collections.abc import Sequence
from pathlib import Path

from onboard.api import BeamCommand, Driver, DriverSettings, LinkState


class SectorDriver(Driver):
    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        if "folder" not in settings.options:
            raise ValueError('the sector driver needs options = { folder = "..." }')
        self._folder = Path(settings.options["folder"])

    def open(self) -> None:
        if not self._folder.is_dir():
            raise FileNotFoundError(f"{self._folder} is not there yet")

    def send(self, commands: Sequence[BeamCommand]) -> None:
        for command in commands:
            if command.state is LinkState.OFF:
                self.off()
            else:
                (self._folder / "sector").write_text(f"{command.beam_index}\n")
                (self._folder / "power").write_text(f"{command.power_dbm:.2f}\n")

    def off(self) -> None:
        (self._folder / "power").write_text("off\n")

    def close(self) -> None:
        """Nothing is held open."""
