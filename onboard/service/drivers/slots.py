"""Small numbers for links, for radios that take no names."""

from collections.abc import Iterator, Sequence

from onboard.beam.command import BeamCommand, LinkState
from onboard.core.neighbour import MAX_LINKS


class Slots:
    def __init__(self) -> None:
        self.taken: dict[str, int] = {}

    def assign(self, commands: Sequence[BeamCommand]) -> Iterator[tuple[BeamCommand, int]]:
        """Each command with its link's number. Links that end come first, and free theirs."""
        for command in sorted(commands, key=lambda command: command.state is not LinkState.OFF):
            if command.state is LinkState.OFF:
                if command.peer in self.taken:
                    yield command, self.taken.pop(command.peer)
                continue
            if command.peer not in self.taken:
                if len(self.taken) == MAX_LINKS:  # The end of some link was lost while the radio was away.
                    self.taken.clear()
                self.taken[command.peer] = min(set(range(MAX_LINKS)) - set(self.taken.values()))
            yield command, self.taken[command.peer]

    def peer(self, number: int | None) -> str | None:
        """With no number, the peer if there is only one."""
        peers = [peer for peer, slot in self.taken.items() if number in (slot, None)]
        return peers[0] if len(peers) == 1 else None
