"""Templated lines over TCP or a serial port, for SCPI instruments and index-driven kits."""

import math
import re
import select
import socket
import string
from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import quote

import msgspec
import serial

from onboard.beam.command import BeamCommand, LinkState, Probe
from onboard.config.address import host_and_port
from onboard.config.devices import DriverSettings
from onboard.service.drivers.interface import Driver, Reply, reply_of
from onboard.service.drivers.ledger import Ledger
from onboard.service.drivers.lines import Lines
from onboard.service.drivers.slots import Slots
from onboard.support.errors import suggest

TIMEOUT_S = 1.0
SEND_BUFFER = 1024  # Commands must not pile up in the kernel, where a newer one cannot replace them.
MAX_LINE = 1024
FIELDS = (*BeamCommand.__struct_fields__, "link", "valid_for_s", "sequence", "probe_count")
PROBE_FIELDS = (*Probe.__struct_fields__, "number", "link", "sequence")
NOTHING_HEARD = ("none", "null", "-")
SCPI_MINUS_INFINITY = -9.9e37
_EXAMPLE: dict[str, Any] = dict.fromkeys(FIELDS, 1.0) | dict.fromkeys(("peer", "state", "limit", "probes"), "a")
_EXAMPLE |= dict.fromkeys(("link", "panel", "beam_index", "sequence", "probe_count", "number", "channel"), 1)


class Template:
    def __init__(self, text: str | None, key: str, allowed: Sequence[str], end: str = "\n") -> None:
        if not text:
            raise ValueError(f"the text driver needs {key}. docs/drivers.md has examples")
        self._text = text if text.endswith(("\n", "\r")) else text + end
        try:
            self.specs = {name: spec or "" for _, name, spec, _ in string.Formatter().parse(text) if name is not None}
            unknown = [name for name in self.specs if name not in allowed]
            if not unknown:
                self.fill(_EXAMPLE)
        except (ValueError, LookupError, AttributeError) as error:
            raise ValueError(f"{key} is malformed: {error}. Write fields like {{azimuth_deg:.1f}}") from None
        if unknown:
            raise ValueError(f"{key} cannot have the field {{{unknown[0]}}}. {suggest(unknown[0], allowed)}")

    def fill(self, values: dict[str, Any]) -> bytes:
        if missing := [name for name in self.specs if values[name] is None]:
            raise ValueError(f"commands have no {missing[0]}. Set beam.codebook")
        # A narrower beam has more gain than the EIRP limit was held against.
        wider = {name: self._rounded_up(name, values[name]) for name in self.specs if name.startswith("width_")}
        return self._text.format_map(values | wider).encode()

    def _rounded_up(self, name: str, value: float) -> float:
        if not (found := re.search(r"\.(\d)([efg]?)$", self.specs[name].lower())):
            return value
        digits, leading = int(found[1]), math.floor(math.log10(value or 1))
        decimals = {"f": digits, "e": digits - leading}.get(found[2], digits - leading - 1)
        return math.ceil(value * 10.0**decimals - 1e-9) / 10.0**decimals


class TextDriver(Driver):
    _port: socket.socket | serial.Serial | None = None

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        if bool(settings.address) == bool(settings.port):
            raise ValueError("the text driver needs either address, for TCP, or port, for a serial line")
        self._address = host_and_port(settings.address, "address") if settings.address else None
        self._beam = Template(settings.template, "template", FIELDS)
        self._off = Template(settings.off_template, "off_template", ())
        text = settings.link_off_template
        self._link_off = Template(text, "link_off_template", ("peer", "link")) if text else self._off
        text = settings.probe_template
        self._probe = Template(text, "probe_template", PROBE_FIELDS, end="") if text else None
        if bool(self._probe) != ("probes" in self._beam.specs):
            raise ValueError("probe_template fills the field {probes} of template. Give both, or neither")
        try:
            self._pattern = re.compile(settings.snr_pattern) if settings.snr_pattern else None
        except re.error as error:
            raise ValueError(f"snr_pattern is not a regular expression: {error}") from None
        if self._pattern and "snr_db" not in self._pattern.groupindex:
            raise ValueError("snr_pattern needs a group named snr_db, as in 'SNR (?P<snr_db>[-.0-9]+)'")
        self._groups = set(self._pattern.groupindex if self._pattern else ())
        self._numbered = "sequence" in self._groups and "sequence" in self._beam.specs
        self._slots, self._ledger, self._lines = Slots(), Ledger(), Lines(MAX_LINE)

    def expect_feedback(self, feedback: str, links: int) -> None:
        if not self._pattern:
            raise ValueError("no reply is read. Add snr_pattern")
        if "sequence" in self._groups and not self._numbered:
            raise ValueError("the radio is not told the sequence that snr_pattern reads. Put {sequence} in template")
        if links > 1 and not self._groups & {"sequence", "link"}:
            mend = "Give snr_pattern a group named sequence or link, or set beam.max_links = 1"
            raise ValueError(f"a reply does not say which link it is of. {mend}")
        if feedback == "probes" and not self._probe:
            raise ValueError('no probes are sent. Add probe_template, or set beam.feedback = "snr"')
        if feedback == "probes" and "probes_db" not in self._groups:
            raise ValueError("the probes' levels are not read. Give snr_pattern a group named probes_db")

    def expect_channels(self, channels: Sequence[int]) -> None:
        if len(set(channels)) > 1 and "channel" not in self._beam.specs:
            raise ValueError("the radio is not told the channel. Put {channel} in template")
        if not channels and "channel" in self._beam.specs:
            raise ValueError("template has {channel}. List the radio's channels, or remove the field")

    def check_power_steps(self, least_dbm: float, step_db: float) -> None:
        if (spec := self._beam.specs.get("power_dbm")) is not None:
            for power_dbm in (least_dbm + steps * step_db for steps in range(20)):
                if abs(float(format(power_dbm, spec)) - power_dbm) > 0.005:
                    raise ValueError("template would round the power. Set beam.power_step_db to the radio's step")

    def open(self) -> None:
        self._lines = Lines(MAX_LINE)
        if self._address is None:
            self._port = serial.Serial(self.settings.port, self.settings.baud, timeout=0, write_timeout=TIMEOUT_S)
            return
        self._port = socket.create_connection(self._address, TIMEOUT_S)
        self._port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._port.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)

    def send(self, commands: Sequence[BeamCommand]) -> None:
        for command, link in self._slots.assign(commands):
            # A peer chooses its own name, which must not become a command.
            values = msgspec.structs.asdict(command) | {"link": link, "peer": quote(command.peer, safe="")}
            values["valid_for_s"] = command.expires_s and command.expires_s - command.time_s
            values["sequence"], values["probe_count"] = self._ledger.enter(command), len(command.probes)
            values["probes"] = self._probes(command, values)
            self._write((self._link_off if command.state is LinkState.OFF else self._beam).fill(values))

    def off(self) -> None:
        self._write(self._off.fill({}))

    def poll(self) -> Iterator[Reply]:
        return self.replies_in(self._read())

    def replies_in(self, data: bytes) -> Iterator[Reply]:
        """What these bytes from the radio complete."""
        for line in self._lines.feed(data):
            try:
                if self._pattern:
                    yield self._parse(self._pattern, line)
            except (ValueError, TypeError):
                self.unreadable += 1

    def reply_descriptor(self) -> int | None:
        return self._port.fileno() if self._port else None

    def close(self) -> None:
        if self._port:
            self._port.close()

    def _probes(self, command: BeamCommand, values: dict[str, Any]) -> str:
        if self._probe is None:
            return ""
        each = (values | msgspec.structs.asdict(probe) | {"number": k} for k, probe in enumerate(command.probes))
        return b"".join(map(self._probe.fill, each)).decode()

    def _parse(self, pattern: re.Pattern[str], line: bytes) -> Reply:
        """Raises ValueError or TypeError if it is no reading."""
        if len(line) > MAX_LINE or not (found := pattern.search(line.decode("latin-1"))):
            raise ValueError("another kind of line")
        groups, command_s = found.groupdict(), None
        if self._numbered:
            entry = self._ledger.find(int(groups["sequence"]))
            peer, command_s = (entry.peer, entry.time_s) if entry else (None, None)
        else:
            peer = self._slots.peer(None if (link := groups.get("link")) is None else int(link))
        if peer is None:
            raise ValueError("of no link")
        probes_db = tuple(map(_level_db, re.findall(r"[^\s,;]+", groups.get("probes_db") or "")))
        return reply_of(peer, command_s, _level_db(groups["snr_db"] or ""), probes_db)

    def _write(self, data: bytes) -> None:
        assert self._port is not None
        if isinstance(self._port, socket.socket):
            self._port.sendall(data)
        else:
            self._port.write(data)
            self._port.flush()  # A slow line gets fewer commands, and not old ones.

    def _read(self) -> bytes:
        assert self._port is not None
        if not isinstance(self._port, socket.socket):
            return self._port.read(4096)
        if not select.select([self._port], [], [], 0)[0]:
            return b""
        if not (data := self._port.recv(4096)):
            raise ConnectionError("closed at the other end")
        return data


def _level_db(text: str) -> float | None:
    """None if nothing was heard."""
    if text.strip().lower() in NOTHING_HEARD:
        return None
    return None if (level_db := float(text)) <= SCPI_MINUS_INFINITY else level_db
