"""The control link over UDP: unicast, broadcast or multicast, on IPv4 or IPv6."""

import asyncio
import ipaddress
import socket
import struct
from collections.abc import Callable
from typing import Any

from onboard.config.link import UdpSettings
from onboard.core.pose import Pose
from onboard.service.device import Device, serve_descriptor

BATCH = 16  # a flood gets no more than this between two looks at the IMU
LARGEST = 2048


class UdpLink:
    def __init__(self, settings: UdpSettings, sink: Callable[[bytes], None]) -> None:
        self.device = Device(f"UDP {settings.listen}")
        self._settings, self._sink = settings, sink
        self._socket: socket.socket | None = None
        self._targets: list[Any] = []
        self._failing = 0  # sends to go until a failure is forgotten

    async def run(self) -> None:
        await self.device.keep(self._session)

    def send(self, datagram: bytes, pose: Pose) -> None:
        if self._socket is None:
            return
        for target in self._targets:
            try:
                self._socket.sendto(datagram, target)
            except OSError as error:  # The next message is a moment away, so none is queued.
                if not self._failing:
                    self.device.down(f"cannot send to {target[0]}: {error.strerror}")
                self._failing = 200
        if self._failing:
            self._failing -= 1
        elif not self.device.is_up:
            self.device.up()

    async def _session(self) -> None:
        with await asyncio.to_thread(self._open) as udp:
            self._socket = udp
            self.device.up()
            try:
                await serve_descriptor(self.device, udp.fileno(), lambda: self._drain(udp))
            finally:
                self._socket = None

    def _drain(self, udp: socket.socket) -> None:
        for _ in range(BATCH):
            self._sink(udp.recv(LARGEST))

    def _open(self) -> socket.socket:
        listen, *others = self._settings.addresses()
        family = socket.AF_INET6 if ":" in listen[0] else socket.AF_INET
        own, *self._targets = (
            socket.getaddrinfo(*address, family, socket.SOCK_DGRAM, flags=socket.AI_V4MAPPED)[0][4]
            for address in (listen, *others)
        )
        hosts = {ipaddress.ip_address(str(address[0])) for address in (own, *self._targets)}
        groups = [host for host in hosts if host.is_multicast]
        udp = socket.socket(family, socket.SOCK_DGRAM)
        try:
            udp.setblocking(False)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            # Nodes on one host can share a port only where each gets a copy.
            shared = bool(groups) or any(str(host).endswith(".255") for host in hosts)
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
            udp.bind(own)
            for group in groups:
                self._join(udp, group.packed)
        except OSError:
            udp.close()
            raise
        return udp

    def _join(self, udp: socket.socket, group: bytes) -> None:
        index = socket.if_nametoindex(self._settings.interface) if self._settings.interface else 0
        if udp.family == socket.AF_INET6:
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, struct.pack("16sI", group, index))
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, index)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, self._settings.hops)
        else:
            request = struct.pack("4s4si", group, bytes(4), index)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)
            udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, self._settings.hops)
