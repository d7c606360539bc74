import argparse
import importlib
import os
import platform
import tempfile
from pathlib import Path

USUAL = ("replay", "filters", "live", "fleet")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run it on an otherwise idle machine.")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(USUAL)} and soak, which takes 20 minutes")
    parser.add_argument("--drives", type=Path, default=Path("../shared/drives"), help="without them, simulated ones")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*USUAL, "soak"}:
        parser.error(f"there is no part named {unknown.pop()}")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| What | Measured | Target | Met |\n|---|---|---|---|", flush=True)
    for part in options.parts or USUAL:
        with tempfile.TemporaryDirectory() as folder:
            for row in importlib.import_module(f"benchmarks.{part}").measure(Path(folder), options.drives):
                verdict = "" if row.met is None else "yes" if row.met else "NO"
                print(f"| {row.what} | {row.measured} | {row.target} | {verdict} |", flush=True)


main()
