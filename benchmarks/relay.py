"""The yardstick for the daemon: asyncio reads the same pty, and sends a datagram for each last IMU frame."""

import asyncio
import os
import socket
import sys

LAST_FRAME = b"t101"
COMMAND = b'{"time_s":0,"peer":"p0","state":"tracking"}'


async def relay(path: str, port: int) -> None:
    descriptor, out = os.open(path, os.O_RDONLY | os.O_NONBLOCK), socket.socket(type=socket.SOCK_DGRAM)

    def on_readable() -> None:
        if LAST_FRAME in os.read(descriptor, 2048):
            out.sendto(COMMAND, ("127.0.0.1", port))

    asyncio.get_running_loop().add_reader(descriptor, on_readable)
    print("ready", flush=True)
    await asyncio.sleep(300)


if __name__ == "__main__":
    asyncio.run(relay(sys.argv[1], int(sys.argv[2])))
