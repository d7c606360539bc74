"""The host's UTC clock, and whether something as good as a PPS signal disciplines it."""

import ctypes
import time

from onboard.core.events import HostTime

TIME_OK = 0
MOST_ERROR_US, USUAL_ERROR_US = 20_000, 500
_adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)


def read_host_clock(now_s: float, declared_synchronised: bool) -> HostTime:
    return HostTime(now_s, time.time(), declared_synchronised or _is_disciplined())


def _is_disciplined() -> bool:
    """By the error that the time daemon has told the kernel. SNTP clients tell none, and do not count."""
    timex = (ctypes.c_long * 64)()  # all zero, so that the call only reads
    if _adjtimex is None or _adjtimex(timex) != TIME_OK:
        return False
    most_us, usual_us = timex[3], timex[4]
    return bool(most_us < MOST_ERROR_US and 0 < usual_us < USUAL_ERROR_US)
