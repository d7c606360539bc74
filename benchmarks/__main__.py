import argparse
import gc
import os
import pkgutil
import platform
import tempfile
from pathlib import Path

USUAL = {
    "replay": "replay:against_bare_read",
    "scaling": "replay:scaling",
    "filters": "filters:measure",
    "step": "step:measure",
    "latency": "live:latency",
    "crowd": "live:crowd",
    "buses": "live:buses",
    "fleet": "fleet:measure",
}
PARTS = USUAL | {"soak": "soak:measure"}
GROUPS = {"live": ("latency", "crowd", "buses")}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run it on an otherwise idle machine.")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(USUAL)}, and soak, which runs only if named")
    parser.add_argument("--drives", type=Path, default=Path("../shared/drives"), help="without them, simulated ones")
    options = parser.parse_args()
    parts = [part for name in options.parts or USUAL for part in GROUPS.get(name, (name,))]
    if unknown := set(parts) - {*PARTS}:
        parser.error(f"there is no part named {unknown.pop()}. Choose from {', '.join(PARTS)}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| What | Measured | Target | Met |\n|---|---|---|---|", flush=True)
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            for row in pkgutil.resolve_name(f"benchmarks.{PARTS[part]}")(Path(folder), options.drives):
                verdict = "" if row.met is None else "yes" if row.met else "NO"
                print(f"| {row.what} | {row.measured} | {row.target} | {verdict} |", flush=True)


main()
