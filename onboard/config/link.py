"""The [link] table with its transports."""

from onboard.core.table import Table
from onboard.peers.settings import PeerSettings


class UdpSettings(Table, frozen=True):
    listen: str
    send_to: tuple[str, ...] = ()


class LinkSettings(PeerSettings, frozen=True):
    udp: UdpSettings | None = None
