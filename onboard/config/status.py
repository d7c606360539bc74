"""The [status] table."""

from onboard.core.table import Table


class StatusSettings(Table, frozen=True):
    listen: str = "127.0.0.1:47080"
