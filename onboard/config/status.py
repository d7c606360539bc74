"""The [status] table."""

from urllib.parse import urlsplit

from onboard.core.table import Table

DEFAULT_LISTEN = "127.0.0.1:47080"


class StatusSettings(Table, frozen=True):
    listen: str = DEFAULT_LISTEN

    def __post_init__(self) -> None:
        self.address()

    def address(self) -> tuple[str, int]:
        try:
            parts = urlsplit(f"//{self.listen}")
            if parts.hostname and parts.port is not None and parts.netloc == self.listen and "@" not in self.listen:
                return parts.hostname, parts.port
        except ValueError:
            pass
        raise ValueError(
            f'listen is {self.listen!r}. Give a host and a port, such as "{DEFAULT_LISTEN}" or "[::1]:47080"'
        )
