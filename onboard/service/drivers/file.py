"""One JSON object a line, appended to a file or a named pipe."""

from typing import BinaryIO

from onboard.config.devices import DriverSettings
from onboard.service.drivers.json_lines import JsonDriver


class FileDriver(JsonDriver):
    _file: BinaryIO | None = None

    def __init__(self, settings: DriverSettings) -> None:
        super().__init__(settings)
        if settings.path is None:
            raise ValueError('the file driver needs a path. Add path = "beams.jsonl"')
        self._path = settings.path

    def open(self) -> None:
        self._file = self._path.open("ab", buffering=0)

    def write(self, text: bytes) -> None:
        assert self._file is not None
        self._file.write(text + b"\n")

    def close(self) -> None:
        if self._file:
            self._file.close()
