"""The part of the [link] table that does not depend on a transport."""

from pathlib import Path

from onboard.core.table import Table


class PeerSettings(Table, frozen=True):
    key_file: Path | None = None
