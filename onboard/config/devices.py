"""The tables that only the daemon acts on: buses, the radio's driver and the recorder."""

from pathlib import Path

from onboard.core.table import Table


class CanSettings(Table, frozen=True):
    dbc: tuple[Path, ...] = ()
    interface: str = "socketcan"
    channel: str = "can0"


class DriverSettings(Table, frozen=True):
    kind: str = "udp"
    address: str = "127.0.0.1:47011"


class RecordSettings(Table, frozen=True):
    directory: Path | None = None
