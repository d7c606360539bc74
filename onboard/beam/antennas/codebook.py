"""A codebook: the CSV table of the beams that a radio can really form."""

import csv
import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, get_args

import msgspec

from onboard.support.errors import NOTES, UsageError, closest, look_alike

VERSION = 2  # which adds the side lobes and the measured pattern
MAX_BEAMS = 20_000
MAX_SAMPLES = 1_000_000  # of all the measured patterns together
MAX_GAP_DEG = 15.0  # between two samples of a pattern. Across a wider gap the pattern is unknown
LOWEST_DB = -150  # of a side lobe or a pattern, against the peak
SECTORS = 12  # counted counter-clockwise, with the first centred on the beam's own azimuth
SECTOR_COLUMNS = tuple(f"side_lobes_db_at_{360 // SECTORS * sector}" for sector in range(SECTORS))
PATTERN_PREFIX = "pattern_db_at_"
MAX_LINES = 1 << 20  # a spreadsheet's rows, all of which it may save
MAX_LINE = 1 << 20  # characters
_VERSION = re.compile(r"\W*# *codebook version (\d{1,6})", re.IGNORECASE)
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_PLACE = ("x_m", "y_m", "z_m")
_ALL_ROUND = "side_lobes_db"
_SAMPLE = re.compile(PATTERN_PREFIX + r"([-+−]?\d{1,3}(?:[.,]\d{1,20})?)")
_LIKE_A_LEVEL = re.compile(r"side_?lobe|pattern_?(db|at)|gain_(db_)?at")

Rows = Iterator[tuple[int, list[str]]]  # with their line numbers


class Beam(msgspec.Struct, frozen=True):
    """A row, with the bounds of each column. Directions are in the car's axes, and the panel's place from the IMU."""

    panel: Annotated[int, 0, 255]
    beam_index: Annotated[int, 0, 65_535]
    azimuth_deg: Annotated[float, -360, 360]
    elevation_deg: Annotated[float, -90, 90]
    width_az_deg: Annotated[float, 0.1, 360]
    width_el_deg: Annotated[float, 0.1, 180]
    gain_db: Annotated[float, -30, 70]  # the calibrated peak
    x_m: Annotated[float, -25, 25] = 0.0
    y_m: Annotated[float, -25, 25] = 0.0
    z_m: Annotated[float, -25, 25] = 0.0

    @property
    def place_m(self) -> tuple[float, float, float]:
        return self.x_m, self.y_m, self.z_m


class PatternedBeam(Beam, frozen=True):
    """A row that also says what the beam sends in other directions, in dB against its peak."""

    side_lobes_db: tuple[float | None, ...] = (None,) * SECTORS  # by sector, where the pattern is unknown
    pattern_azimuths_deg: tuple[float, ...] = ()  # in the car's axes, rising from 0 to under 360
    pattern_db: tuple[float, ...] = ()


_COLUMNS = {name: get_args(hint) for name, hint in Beam.__annotations__.items()}


def parse_codebook(text: str) -> list[Beam]:
    """The beams, by panel and index. Other columns are the radio's own business and are passed over."""
    try:
        beams = _read(text)
    except (ValueError, csv.Error) as error:
        raise UsageError(f"beam.codebook: {error}") from None
    return sorted(beams, key=lambda beam: (beam.panel, beam.beam_index))


def text_of(more_columns: Sequence[str], rows: Iterable[Iterable[float | None]]) -> str:
    """A codebook whose rows hold the fields of a Beam, and then the other columns. None is an empty cell."""
    lines = [f"# codebook version {VERSION}", ",".join((*_COLUMNS, *more_columns))]
    lines += [",".join("" if cell is None else f"{round(cell, 4):zg}" for cell in row) for row in rows]
    return "\n".join(lines) + "\n"


def table_of(text: str) -> tuple[list[str], Rows]:
    """The header, and the rows, less comments, blank rows and any title."""
    if text.count("\n") > MAX_LINES:
        raise ValueError(f"there are over {MAX_LINES} lines, and at most {MAX_BEAMS} beams are taken. Thin them out.")
    named = (at for at, line in enumerate(lines_of(text)) if sum(map(_plain(line).__contains__, _COLUMNS)) > 2)
    rows = rows_from(text, next(named, 0))
    return [_plain(name) for name in next(rows, (0, list[str]()))[1]], rows


def rows_from(text: str, top: int) -> Rows:
    """From the header, on the line with this index. One at a time, as cells take many times the memory of the text."""
    delimiter = max(",;\t|", key=next(filter(str.strip, itertools.islice(lines_of(text), top, None)), "").count)
    reader = csv.reader(itertools.islice(lines_of(text), top, None), delimiter=delimiter, skipinitialspace=True)
    return ((top + reader.line_num, row) for row in reader if any(cell.strip() for cell in row))


def lines_of(text: str) -> Iterator[str]:
    """Comments come as blank lines."""
    for number, found in enumerate(_LINE.finditer(text), 1):
        if found.end() - found.start() > MAX_LINE:
            raise ValueError(f"line {number} has over {MAX_LINE} characters. Give each beam a line of its own.")
        line = _visible(found[0])
        yield "\n" if line.lstrip('"').startswith(("#", "sep=")) else line


def number_in(cell: str) -> float:
    """NaN if there is none."""
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan


def _visible(line: str) -> str:
    return line if line.isascii() else line.translate(_INVISIBLE)


def _plain(name: str) -> str:
    return "_".join(re.sub(r"-(?!\d)", " ", name.lower()).split())


def _version(text: str) -> int:
    starts = (text[line.start() : min(line.end(), line.start() + 200)] for line in _LINE.finditer(text))
    stated = (_VERSION.match(_visible(start)) for start in starts)
    version = max((int(found[1]) for found in itertools.islice(stated, MAX_LINES) if found), default=1)
    if version > VERSION:
        raise ValueError(f"the format is version {version}, and this program reads up to {VERSION}. Upgrade it.")
    return version


def _read(text: str) -> list[Beam]:
    version, (header, rows) = _version(text), table_of(text)
    columns, levels = _columns(header), _Levels(header, version)
    last = max([*columns.values(), *levels.columns])
    beams: dict[tuple[int, int], Beam] = {}
    places: dict[int, tuple[float, float, float]] = {}
    for line, row in rows:
        where = f"line {line}"
        if len(row) <= last or any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(f"{where} has {len(row)} cells, and the header {len(header)}. Make them agree.")
        beam = msgspec.convert({name: _number(row[at], name, where) for name, at in columns.items()}, Beam)
        beam = levels.added_to(beam, row, where)
        if beams.setdefault((beam.panel, beam.beam_index), beam) is not beam:
            raise ValueError(f"{where} repeats beam {beam.beam_index} of panel {beam.panel}. Number each once.")
        if places.setdefault(beam.panel, beam.place_m) != beam.place_m:
            raise ValueError(f"{where} moves panel {beam.panel}. Give all its beams the same x_m, y_m and z_m.")
        if len(beams) > MAX_BEAMS:
            raise ValueError(f"there are over {MAX_BEAMS} beams. Thin them out.")
    if not beams:
        raise ValueError("there are no beams. `v2x-onboard codebook` makes a table.")
    return list(beams.values())


def _columns(header: list[str]) -> dict[str, int]:
    others = [name for name in header if name not in _COLUMNS]
    # A misspelt place would silently put the panel at the IMU.
    has_place = any(name in header or name[0] in header for name in _PLACE)
    for name in _COLUMNS:
        if header.count(name) > 1:
            raise ValueError(f'the column "{name}" comes twice. Remove one.')
        if name not in header and (has_place or name not in _PLACE):
            near = closest(name, others[:1000])
            mend = f'Rename "{near}". {look_alike(near, name)}'.rstrip() if near else "Add it."
            raise ValueError(f'the header lacks the column "{name}". {mend}')
    return {name: header.index(name) for name in _COLUMNS if name in header}


def _number(cell: str, name: str, where: str) -> float:
    kind, lowest, highest = _COLUMNS[name]
    value = number_in(cell)
    if not lowest <= value <= highest or (kind is int and not value.is_integer()):
        what = "a whole number" if kind is int else "a number"
        raise ValueError(
            f"{where}: {name} is {cell[:20]!r}. {look_alike(cell, '−')}Give {what} from {lowest} to {highest}."
        )
    return int(value) if kind is int else value


class _Levels:
    """The columns of side lobes and of the pattern. In version 1 they were the radio's own, whatever they meant."""

    def __init__(self, header: list[str], version: int) -> None:
        self._header, self._samples = header, 0
        self._lobes: dict[str, int] = {}
        self._pattern: dict[float, int] = {}
        for at, name in enumerate(header):
            if version > 1:
                self._take(name, at)
            elif name in (_ALL_ROUND, *SECTOR_COLUMNS) or _SAMPLE.fullmatch(name):
                NOTES.warning(
                    f'beam.codebook: the column "{name}" is passed over. If it is in dB against the peak, '
                    'start the file with the line "# codebook version 2" to have it read.'
                )
                break
        self._pattern = dict(sorted(self._pattern.items()))
        self.columns = [*self._lobes.values(), *self._pattern.values()]

    def _take(self, name: str, at: int) -> None:
        if name in (_ALL_ROUND, *SECTOR_COLUMNS):
            first = self._lobes.setdefault(name, at)
        elif (sample := _SAMPLE.fullmatch(name)) and abs(azimuth_deg := number_in(sample[1])) <= 360:
            first = self._pattern.setdefault(round(azimuth_deg % 360, 6) % 360, at)
        elif _LIKE_A_LEVEL.match(name):
            raise ValueError(
                f'the column "{name[:40]}" would be passed over. Rename it: those that are read are {_ALL_ROUND}, '
                f"{SECTOR_COLUMNS[0]} to {SECTOR_COLUMNS[-1]} in steps of 30, and such as {PATTERN_PREFIX}-12.5."
            )
        else:
            return
        if first != at:
            raise ValueError(f'the columns "{self._header[first]}" and "{name}" say the same. Remove one.')

    def added_to(self, beam: Beam, row: list[str], where: str) -> Beam:
        levels = {at: _level(row[at]) for at in self.columns if row[at].strip()}
        if not levels:
            return beam
        for at, level in levels.items():
            if not LOWEST_DB <= level <= 0:
                raise ValueError(
                    f"{where}: {self._header[at]} is {row[at][:20]!r}. {look_alike(row[at], '−')}"
                    f"Give dB against the beam's peak, from {LOWEST_DB} to 0, or leave the cell empty."
                )
        stated = {name: levels[at] for name, at in self._lobes.items() if at in levels}
        pattern = {azimuth_deg: levels[at] for azimuth_deg, at in self._pattern.items() if at in levels}
        self._samples += len(pattern)
        if self._samples > MAX_SAMPLES:
            raise ValueError(f"the patterns have over {MAX_SAMPLES} samples in all. Thin them out.")
        sectors = tuple(stated.get(name, stated.get(_ALL_ROUND)) for name in SECTOR_COLUMNS)
        return msgspec.structs.replace(
            msgspec.convert(beam, PatternedBeam, from_attributes=True),
            side_lobes_db=sectors,
            pattern_azimuths_deg=tuple(pattern),
            pattern_db=tuple(pattern.values()),
        )


_level = functools.lru_cache(maxsize=4096)(number_in)  # few differ, so the beams share them
