"""`v2x-onboard compile`."""

import gc
import operator
import os
import signal
import sys
import time
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Annotated

from onboard.cli.options import option
from onboard.cli.terminal import say, show_notes
from onboard.support.errors import OnboardError, UsageError

SERVICE_CACHE = Path("/var/cache/v2x-onboard")


def command(
    cache: Annotated[
        Path | None,
        option("DIR", f"Where to keep the result. The systemd service looks in {SERVICE_CACHE}."),
    ] = None,
    jobs: Annotated[int, option("N", "Processes, of about 400 MB each.", min=1, max=2)] = 2,
) -> None:
    """Compile for this computer, whatever the settings, so that no start has to wait for it.

    Run it after each install and upgrade. Without --cache, the result goes where other commands look for it: into
    NUMBA_CACHE_DIR if that is set, and else beside the package. Root acts as the owner of the folder.
    """
    began_s = time.monotonic()
    if named := cache or os.environ.get("NUMBA_CACHE_DIR"):
        _use(Path(named).absolute())

    from concurrent.futures import ProcessPoolExecutor

    from onboard.lab.compiling import PARTS
    from onboard.support.kernel_cache import COMPILING, KERNELS, seal

    if not KERNELS or not all(kernel.cache_folder() for kernel in KERNELS):
        raise UsageError("nothing could be kept. Name a folder with --cache, and leave NUMBA_DISABLE_JIT unset.")
    say(f"{COMPILING}.")
    show_notes(lambda: False)
    gc.freeze()
    try:  # Ctrl-C ends a worker at once: inside the compiler, Python's own handler would pass for a crash.
        with ProcessPoolExecutor(jobs, None, signal.signal, (signal.SIGINT, signal.SIG_DFL)) as workers:
            list(workers.map(operator.call, PARTS))
    except BrokenExecutor:
        raise OnboardError("a compiling process was killed, most likely for want of memory. Try --jobs 1.") from None
    for part in PARTS:  # Once more, as a start would: all must now come from the disk.
        part()
    if missed := [kernel for kernel in KERNELS if kernel.stats.cache_misses]:
        raise OnboardError(f"the result was not kept in {missed[0].cache_folder()}. Check that the disk has room.")
    home = os.path.commonpath(seal())
    os.sync()  # A car's power may go at any time.
    say(f"Done in {time.monotonic() - began_s:.0f} s, and kept in {home}.")
    if not named and SERVICE_CACHE.is_dir():
        say(f"The systemd service does not look there. For it, give --cache {SERVICE_CACHE}.")


def _use(folder: Path) -> None:
    """numba reads a cache only where it may also write, and root must not run what another user has left in one."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"the folder {folder} cannot be made: {error.strerror}. Name another with --cache.") from None
    owner = folder.stat()
    if os.geteuid() == 0 and owner.st_uid != 0:
        os.setgroups([])
        os.setgid(owner.st_gid)
        os.setuid(owner.st_uid)
        if hidden := [path for path in (__file__, os.__file__, sys.executable) if not os.access(path, os.R_OK)]:
            raise UsageError(f"the owner of {folder} cannot read {hidden[0]}. Install where it can, as in /opt.")
    if barred := [path for path in (folder, *folder.glob("*/")) if not os.access(path, os.W_OK)]:
        raise UsageError(f"{barred[0]} cannot be written. Run this as root, and give that folder to the cache's user.")
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
