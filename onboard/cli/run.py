"""`v2x-onboard run`."""

import importlib
import signal
import sys

from onboard.cli.options import Config, Overrides


def command(config: Config, overrides: Overrides = None) -> None:
    """The daemon: read the sensors, trade poses with the peers and steer the radio, until SIGTERM."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the loop takes over; nothing is on yet
    sys.modules["asammdf"] = None  # type: ignore[assignment]  # python-can would load it, and pandas, for nothing
    _spare_linalg()

    from onboard.config.setup import load_setup
    from onboard.service.daemon import run_daemon
    from onboard.service.log import daemon_log

    with daemon_log():
        run_daemon(load_setup(config, overrides or ()))


def _spare_linalg() -> None:
    """numba would load scipy.linalg, for 10 MB, only to see whether it is there."""
    sys.modules["scipy.linalg.cython_blas"] = None  # type: ignore[assignment]
    importlib.import_module("numba.np.arraymath")
    del sys.modules["scipy.linalg.cython_blas"]
