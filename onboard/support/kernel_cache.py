"""The compiled kernels on disk: what `v2x-onboard compile` left there, and what to say when that does not serve."""

import contextlib
import hashlib
import json
import platform
import re
import shlex
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.registry import cpu_target

from onboard import __version__
from onboard.support.errors import NOTES

KERNELS: list[Any] = []  # of every module that has been imported
COMPILING = "Compiling, which takes about a minute, and longer on a small computer"
LABEL = "compiled-for.json"
_CACHED = re.compile(r"\w+\.(\w+_[0-9a-f]{10})-\d+\.py\d+.*\.nb[ic]")  # the group is a kernel's name with its digest


def _build() -> dict[str, str]:
    """What machine code depends on, each in the words of a message."""
    _, processor, features = cpu_target.target_context.codegen().magic_tuple()
    return {
        "release": f"release {__version__}",
        "python": f"Python {platform.python_version().rpartition('.')[0]}",
        "numba": f"numba {numba.__version__}",
        "processor": f"the processor {processor} ({hashlib.sha256(features.encode()).hexdigest()[:6]})",
    }


def seal() -> list[Path]:
    """Label the cache's folders, which are returned, and clear them of what earlier sources left."""
    names = {kernel.py_func.__qualname__ for kernel in KERNELS}
    folders = sorted({folder for kernel in KERNELS if (folder := kernel.cache_folder())})
    for folder in folders:
        (folder / LABEL).write_text(json.dumps(_build()))
        for path in folder.iterdir():
            if (found := _CACHED.fullmatch(path.name)) and found[1] not in names:
                path.unlink(missing_ok=True)
    return folders


def _cause(folder: Path) -> str:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        label = json.loads((folder / LABEL).read_bytes())
        for key, ours in _build().items():
            if label[key] != ours:
                return f"the cache is for {label[key]}, and this is {ours}"
        return "the source has changed, or the cache has lost a file"
    return "this has not been done here yet"


def _explanation(folder: Path | None) -> str:
    named = numba.config.CACHE_DIR
    if named and not (folder and folder.is_relative_to(named)):
        return f"this user cannot write to NUMBA_CACHE_DIR, {named}. Give it that folder and all that is in it."
    if folder is None:
        return "no folder can be written. To keep the result, set NUMBA_CACHE_DIR to one that can."
    command = "v2x-onboard compile" + (f" --cache {shlex.quote(named)}" if named else "")
    return f"{_cause(folder)}. The result is kept. `{command}` does it ahead, after an install or an upgrade."


class _Herald(event.Listener):  # type: ignore[misc]
    """Tells of the wait as the first kernel is compiled. One that comes from the cache raises no event."""

    told = False

    def on_start(self, happening: Any) -> None:
        if not self.told and (kernel := happening.data["dispatcher"]) in KERNELS:
            self.told = True
            NOTES.info("%s: %s", COMPILING, _explanation(kernel.cache_folder()))

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Herald())
