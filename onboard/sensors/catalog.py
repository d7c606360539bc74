"""The signals that a set of databases define: DBC, KCD, SYM or ARXML.

Each message of a DBC is parsed alone and only when asked for, so a flaw elsewhere in a supplier's file does no harm.
"""

import contextlib
import functools
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable

from cantools.database import load_string

from onboard.sensors.signal import EXTENDED, Signal, plain_name
from onboard.support.errors import UsageError, out_of_memory, suggest

_MESSAGE = re.compile(
    r"^[ \t]*BO_[ \t]+(\d{1,10})[ \t]+([^\s:]+)[ \t]*:[ \t]*(\d{1,4}).*((?:\s*?^[ \t]*SG_\s.*)*)", re.M
)
_ABOUT_SIGNAL = re.compile(
    r'^[ \t]*((?:VAL_|SIG_VALTYPE_|SG_MUL_VAL_|BA_ +"SystemSignalLongSymbol" +SG_)[ \t]+(\d{1,10})\s[^;]{1,20000};)',
    re.M,
)
_LONG_NAME = re.compile(r'BA_ +"SystemMessageLongSymbol" +BO_ +(\d{1,10}) +"(\w+)"')
_FORMAT = re.compile(r'BA_ +"VFrameFormat" +BO_ +(\d{1,10}) +(\d{1,3})')
_FORMATS = re.compile(r'BA_DEF_ +BO_ +"VFrameFormat" +ENUM +([^;]{1,2000});')
_ALL_J1939 = re.compile(r'BA_(DEF_DEF_)? +"(ProtocolType|VFrameFormat)" +"J1939')
_HEAD = 'VERSION ""\nNS_ :\nBS_:\nBU_:\n'
_LONG_SIGNALS = 'BA_DEF_ SG_ "SystemSignalLongSymbol" STRING ;\nBA_DEF_DEF_ "SystemSignalLongSymbol" "";\n'
SUFFIXES = ".dbc", ".kcd", ".sym", ".arxml"
HEAD_CHARACTERS = 20_000  # in which a file shows its format
_MARKS = {
    "kcd": re.compile(r"<(\w+:)?NetworkDefinition\b"),
    "arxml": re.compile(r"<(\w+:)?AUTOSAR\b"),
    "sym": re.compile(r"^FormatVersion *=", re.M),
}
# A place or a size that no frame has room for. cantools would make a string of that many bits.
_BITS = r"[+-]?[0_]*[1-9][\d_]{7}"
_HUGE = {
    "dbc": re.compile(rf":\s*(?:{_BITS}|[^|\s]+\s*\|\s*{_BITS})"),
    "kcd": re.compile(rf"\b(?:length|offset)\s*=\s*[\"']\s*{_BITS}"),
    "arxml": re.compile(rf"<(?:\w+:)?(?:[A-Z]+-)*(?:LENGTH|POSITION)>\s*(?:{_BITS}|0[xX]0*[1-9a-fA-F]\w{{6}})"),
    "sym": re.compile(rf"\b(?:(?:Len|DLC)\s*=\s*|(?:Var|Sig|Mux)\s*=[^/\n]{{0,200}}?[\s,]){_BITS}"),
}
_CONVERTIBLE = {
    **dict.fromkeys(("xls", "xlsx"), "a spreadsheet"),
    "dbf": "BUSMASTER's DBF",
    "fibex": "FIBEX",
    "json": "JSON",
    "yaml": "YAML",
}
_NO_BUS = {
    **dict.fromkeys(("cdd", "odx", "pdx"), "a diagnostic database"),
    "ldf": "a LIN description",
    "a2l": "an ECU's calibration description",
}


class _Dbc:
    def __init__(self, name: str, text: str) -> None:
        self.name = name
        long_names = dict(_LONG_NAME.findall(text))
        self.blocks = {str(long_names.get(found[1], found[2])): found for found in _MESSAGE.finditer(text)}
        if not self.blocks:
            raise UsageError(f"can.dbc names {name}, which {_refusal(name, text)}")
        self.messages = list(self.blocks)
        self._about: defaultdict[str, list[str]] = defaultdict(list)
        for line, number in _ABOUT_SIGNAL.findall(text):
            self._about[number].append(line)
        formats = found[1].split(",") if (found := _FORMATS.search(text)) else []
        self._j1939 = {number: "J1939" in "".join(formats[int(k) : int(k) + 1]) for number, k in _FORMAT.findall(text)}
        self._all_j1939 = bool(_ALL_J1939.search(text))

    def names(self, message: str) -> list[str]:
        """Of its signals, sound or not."""
        return re.findall(r"SG_\s+(\w+)", self.blocks[message][4])

    def signals(self, message: str) -> dict[str, Signal]:
        number, _, size, body = self.blocks[message].groups()
        # Some files leave the flag off a 29-bit id.
        key = int(number) & 0x9FFFFFFF | EXTENDED * (int(number) > 0x7FF)
        opening = f"{_HEAD}BO_ {key} M: {size} Vector__XXX\n"
        lines = [line for line in body.splitlines() if line.strip() and not _HUGE["dbc"].search(line)]
        about = [line.replace(number, str(key), 1) for line in self._about[number]]
        j1939 = self._j1939.get(number, self._all_j1939)
        if (signals := _parse(opening, lines, about, message, j1939)) is None:
            # Leave out the lines at fault. Multiplexers go first, as other lines need them.
            kept: list[str] = []
            for line in sorted(lines, key=lambda line: not re.search(r"M\s*:", line)):
                if _parse(opening, [*kept, line], [], message, j1939) is not None:
                    kept.append(line)
            about = [line for line in about if _parse(opening, kept, [line], message, j1939) is not None]
            signals = _parse(opening, kept, about, message, j1939)
        return signals or {}


def _parse(opening: str, lines: list[str], about: list[str], name: str, j1939: bool) -> dict[str, Signal] | None:
    try:
        text = opening + "\n".join([*lines, _LONG_SIGNALS, *about]) + "\n"
        (message,) = load_string(text, "dbc", strict=False).messages  # type: ignore[union-attr]
        return {plain_name(signal.name): Signal(message, signal, name, j1939) for signal in message.signals}
    except Exception as error:  # cantools raises many kinds
        if out_of_memory(error):
            raise MemoryError from error
        return None


class _Whole:
    """A database that cantools reads in one go."""

    def __init__(self, name: str, text: str, kind: str) -> None:
        self.name = name
        if found := _HUGE[kind].search(text):
            line = text.count("\n", 0, found.start()) + 1
            raise UsageError(f"can.dbc names {name}, whose line {line} has more bits than any frame. Mend that line.")
        try:
            messages = load_string(text.lstrip(), kind, strict=False).messages  # type: ignore[union-attr]
        except Exception as error:  # cantools raises many kinds
            if out_of_memory(error):
                raise MemoryError from error
            cause = " ".join(str(error.__cause__ or error).split())[:200].rstrip(".")
            raise UsageError(
                f"can.dbc names {name}, which cannot be read as {kind.upper()}: {cause}. {_convert(name)}"
            ) from None
        self.blocks = {plain_name(message.name): message for message in reversed(messages)}
        self.messages = list(dict.fromkeys(plain_name(message.name) for message in messages))
        if not messages:
            raise UsageError(
                f"can.dbc names {name}, which defines no CAN message. Give the one that describes the bus."
            )

    def names(self, message: str) -> list[str]:
        return [plain_name(signal.name) for signal in self.blocks[message].signals]

    def signals(self, message: str) -> dict[str, Signal]:
        block, signals = self.blocks[message], {}
        for signal in block.signals:
            with contextlib.suppress(KeyError, TypeError, ValueError, RecursionError):  # `find` calls it malformed.
                signals[plain_name(signal.name)] = Signal(block, signal, message, block.protocol == "j1939")
        return signals


@functools.lru_cache(maxsize=8)
def _database(name: str, text: str) -> _Dbc | _Whole:
    """The content tells the format. Kept, as a replay makes its sensors several times, and ARXML is slow to read."""
    kind = next((kind for kind, mark in _MARKS.items() if mark.search(text, 0, HEAD_CHARACTERS)), None)
    return _Whole(name, text, kind) if kind and not _MESSAGE.search(text) else _Dbc(name, text)


def _convert(name: str) -> str:
    return f"Export it as DBC from the tool that made it, or try canmatrix: `canconvert {shlex.quote(name)} bus.dbc`."


def _refusal(name: str, text: str) -> str:
    suffix = name.rpartition(".")[2].lower()
    if text.startswith("version https://git-lfs"):
        return "is only a pointer of Git LFS. Fetch the file with `git lfs pull`."
    if re.match(r"\s*<(!doctype )?html", text, re.I):
        return "is a web page. Download the raw file."
    if suffix in _NO_BUS:
        return f"is {_NO_BUS[suffix]}, and describes no CAN bus. Give a DBC, KCD, SYM or ARXML file."
    if suffix in _CONVERTIBLE or "<fx:FIBEX" in text[:HEAD_CHARACTERS]:
        return f"is {_CONVERTIBLE.get(suffix, 'FIBEX')}, and not DBC, KCD, SYM or ARXML. {_convert(name)}"
    return "defines no message (no BO_ line). Give a DBC, KCD, SYM or ARXML file."


class Catalog:
    def __init__(self, dbcs: Iterable[tuple[str, str]]) -> None:
        """From each file's name and text. Where two define one message, the first that has the signal counts."""
        self._dbcs = [_database(name, text) for name, text in dbcs]
        self._parsed: dict[str, dict[str, Signal]] = {}

    @property
    def messages(self) -> list[str]:
        return list({name: None for dbc in self._dbcs for name in dbc.messages})

    def signals_of(self, message: str) -> dict[str, Signal]:
        if message not in self._parsed:
            found = [dbc.signals(message) for dbc in reversed(self._dbcs) if message in dbc.blocks]
            self._parsed[message] = {name: signal for signals in found for name, signal in signals.items()}
        return self._parsed[message]

    def find(self, name: str, setting: str) -> Signal:
        """`name` is Message.Signal, and `setting` is where the user wrote it."""
        message, _, signal = name.partition(".")
        if found := self.signals_of(message).get(signal):
            return found
        if not self._dbcs:
            raise UsageError(f'{setting} names "{name}", but no DBC is given. Add dbc = ["FILE.dbc"] under [can].')
        for dbc in self._dbcs:
            if message in dbc.blocks and signal in dbc.names(message):
                what = "SG_ line" if isinstance(dbc, _Dbc) else "definition"
                raise UsageError(f'{setting} names "{name}", whose {what} in {dbc.name} is malformed. Mend it.')
        known = [signal.name for signal in self.signals_of(message).values()] or [
            f"{message}.{signal}" for dbc in self._dbcs for message in dbc.messages for signal in dbc.names(message)
        ]
        files = " and ".join(dbc.name for dbc in self._dbcs)
        lacks = "lacks" if len(self._dbcs) == 1 else "lack"
        raise UsageError(f'{setting} names "{name}", which {files} {lacks}. {suggest(name, known)}')
