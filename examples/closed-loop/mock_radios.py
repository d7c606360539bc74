"""Two made-up 60 GHz radios, 30 m apart, each behind a TCP port. docs/closed-loop.md says what to do with them.

python mock_radios.py [PORT PORT]    serves them: "SET 17 8 -3.5" sets beam 8 at -3.5 dBm, and gets "SNR 17 6.5"
python mock_radios.py patterns       prints what a turntable would measure of their 17 beams
"""

import asyncio
import cmath
import contextlib
import math
import random
import sys
from functools import partial

BEAMS_DEG = range(-48, 49, 6)
PEAK_DBI, NOISE_DBM, PATH_LOSS_DB, CABLES_DB, HEARING_DB = 17.0, -71.5, 98.1, 2.0, -7.0
ASKEW_DEG = 8.0, -5.0  # how far to the left of its surveyed heading each antenna really faces
sending: list[tuple[int, float] | None] = [None, None]  # each radio's beam and power


def gain_dbi(beam: int, angle_deg: float) -> float:
    """Of eight elements in a row, half a wavelength apart."""
    phase = math.pi * (math.sin(math.radians(angle_deg)) - math.sin(math.radians(BEAMS_DEG[beam])))
    field = abs(sum(cmath.exp(1j * k * phase) for k in range(8))) / 8
    return PEAK_DBI + 10 * math.log10(max(field**2 * math.cos(math.radians(angle_deg)), 1e-3))


def read_out(end: int, beam: int) -> str:
    if (other := sending[1 - end]) is None:
        return "none"
    gains_db = gain_dbi(beam, -ASKEW_DEG[end]) + gain_dbi(other[0], -ASKEW_DEG[1 - end])
    snr_db = other[1] + gains_db - PATH_LOSS_DB - CABLES_DB - NOISE_DBM + random.gauss(0, 0.5)
    return f"{snr_db:.1f}" if snr_db > HEARING_DB else "none"


async def obey(end: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        async for line in reader:
            match line.decode().split():
                case ["SET", sequence, beam, power_dbm]:
                    sending[end] = int(beam), float(power_dbm)
                    writer.write(f"SNR {sequence} {read_out(end, int(beam))}\n".encode())
                case ["OFF"]:
                    sending[end] = None


async def serve(ports: list[str]) -> None:
    servers = [await asyncio.start_server(partial(obey, end), "127.0.0.1", int(ports[end])) for end in (0, 1)]
    await asyncio.gather(*(server.serve_forever() for server in servers))


if sys.argv[1:] == ["patterns"]:
    print("angle_deg", *(f"beam{beam}" for beam in range(len(BEAMS_DEG))), sep=",")
    for angle_deg in range(-180, 180, 2):
        print(angle_deg, *(f"{gain_dbi(beam, angle_deg) + 14:.1f}" for beam in range(len(BEAMS_DEG))), sep=",")
else:
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(serve(sys.argv[1:] or ["47021", "47022"]))
