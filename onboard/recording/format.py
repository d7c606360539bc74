"""A recording's files, versions 1 and 2. docs/recording.md is their specification."""

import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from onboard.beam.command import BeamCommand
from onboard.core.events import Event

MAGIC = b"V2XREC\n"
RECORDING_VERSION = 2  # which adds readings to the events
READABLE_VERSIONS = (1, 2)
SUFFIX = ".v2xrec"
FRAME = struct.Struct("<II")  # length and CRC-32 of what follows
MAX_BLOCK_BYTES = 128 << 20
MOST_SNR_DB = 200.0  # beyond which a level is not shown
_NAME = re.compile(rf"segment-(\d+){SUFFIX}")
_Unprobed, _Probed = (msgspec.defstruct("_Older", BeamCommand.__struct_fields__[:cut], gc=False) for cut in (-2, -1))


class Header(msgspec.Struct):
    release: str
    settings: dict[str, Any]
    dbcs: list[tuple[str, str]]
    codebook: str | None
    state: dict[str, Any]
    layout: str = ""  # of the state, which is of use only to a node with the same


class Measured(msgspec.Struct, array_like=True, gc=False):
    """An SNR that the radio reported. From version 2 on, only one that is not among the events."""

    time_s: float  # GNSS time
    peer: str
    snr_db: float


class Block(msgspec.Struct):
    events: list[Event] = []
    measured: list[Measured] = []
    commands_crc: int = 0  # of the commands that these events led to


def commands_crc(commands: Iterable[BeamCommand], before: int) -> int:
    return zlib.crc32(msgspec.msgpack.encode(list(map(_as_first_written, commands))), before)


def _as_first_written(command: BeamCommand) -> msgspec.Struct:
    """A command with no channel, or no probes either, counts as it did before there were such fields."""
    if command.channel is not None:
        return command
    cells = msgspec.structs.astuple(command)
    return _Probed(*cells[:-1]) if command.probes else _Unprobed(*cells[:-2])


def segment_name(number: int) -> str:
    return f"segment-{number:08d}{SUFFIX}"


def segments_in(folder: Path) -> dict[int, Path]:
    """By number, oldest first. The host's clock has no say in the order."""
    numbered = ((int(found[1]), path) for path in folder.iterdir() if (found := _NAME.fullmatch(path.name)))
    return dict(sorted(numbered))


def framed(payload: bytes) -> bytes:
    packed = zlib.compress(payload, 1)
    return FRAME.pack(len(packed), zlib.crc32(packed)) + packed


def payloads(file: BinaryIO) -> Iterator[bytes]:
    """Raises ValueError at the first block that is cut or damaged."""
    while head := file.read(FRAME.size):
        size, crc = FRAME.unpack(head.ljust(FRAME.size))
        if not 0 < size <= MAX_BLOCK_BYTES or zlib.crc32(packed := file.read(size)) != crc:
            raise ValueError("damaged block")
        try:
            payload = (unpacker := zlib.decompressobj()).decompress(packed, MAX_BLOCK_BYTES)
        except zlib.error as error:
            raise ValueError(error) from None
        if not unpacker.eof:
            raise ValueError("oversized block")
        yield payload
