"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def cost_of(*arguments: object, repeats: int = 1) -> Cost:
    """Of a whole Python process, at its quickest."""
    costs = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
        peak_mb = 0.0
        while process.poll() is None:  # getrusage would count what the child inherited from us.
            peak_mb = max(peak_mb, memory_mb(process.pid, "VmHWM"))
            time.sleep(0.02)
        if process.returncode:
            raise SystemExit(f"{arguments} failed")
        costs.append(Cost(time.perf_counter() - began_s, peak_mb))
    return min(costs)


def cpu_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid: int, field: str = "VmRSS") -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith(field)), 0.0)
