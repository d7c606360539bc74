"""A worked example: a radio with one link, whose kernel driver takes a sector, a power and a channel in files.

For beam.feedback it also takes sectors to try, and gives the levels that it heard with the tag of their command.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from onboard.api import BeamCommand, Driver, DriverSettings, LinkState, Reading


class SectorDriver(Driver):
    carries_probes = carries_channel = True

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        if "folder" not in settings.options:
            raise ValueError('the sector driver needs options = { folder = "..." }')
        self._folder = Path(settings.options["folder"])
        self._asks, self._peer, self._seen = False, "", ""

    def expect_feedback(self, feedback: str, links: int) -> None:
        if links > 1:
            raise ValueError("this radio has one link. Set beam.max_links = 1")
        self._asks = True

    def open(self) -> None:
        if not self._folder.is_dir():
            raise FileNotFoundError(f"{self._folder} is not there yet")

    def send(self, commands: Sequence[BeamCommand]) -> None:
        for command in commands:
            if command.state is LinkState.OFF:
                self.off()
            else:
                if self._asks:
                    self._peer, sectors = command.peer, [probe.beam_index for probe in command.probes]
                    (self._folder / "probes").write_text(" ".join(map(str, (command.time_s, *sectors))) + "\n")
                if command.channel is not None:
                    (self._folder / "channel").write_text(f"{command.channel}\n")
                (self._folder / "sector").write_text(f"{command.beam_index}\n")
                (self._folder / "power").write_text(f"{command.power_dbm:.2f}\n")

    def off(self) -> None:
        (self._folder / "power").write_text("off\n")

    def poll(self) -> Iterator[Reading]:
        """The file reads as "TAG LEVEL LEVEL...", with "-" where nothing was heard."""
        path = self._folder / "levels"
        if self._asks and path.exists() and (text := path.read_text()) != self._seen:
            self._seen = text
            try:
                command_s, snr_db, *probes_db = (None if word == "-" else float(word) for word in text.split())
            except ValueError:
                self.unreadable += 1
            else:
                yield Reading(0.0, self._peer, command_s, snr_db, tuple(probes_db))

    def close(self) -> None:
        """Nothing is held open."""
