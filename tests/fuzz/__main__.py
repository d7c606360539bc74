"""python -m tests.fuzz TARGET [libFuzzer's options]. It needs atheris. Add what it finds to test_findings.py."""

import sys
import tempfile
from pathlib import Path

import atheris

# The compiled kernels cannot be instrumented.
OURS = ["onboard.logs", "onboard.recording", "onboard.config", "onboard.peers.exchange", "onboard.peers.keys"]
OURS += [f"onboard.sensors.{name}" for name in ("sentences", "epochs", "dating", "clock", "hub")]
OURS += [f"onboard.sensors.{name}" for name in ("facts", "framing", "ubx", "gpsd", "sky", "merging")]
OURS += ["onboard.beam.tracking", "onboard.service.drivers", "onboard.service.inbox", "onboard.service.gpsd_client"]
OURS += [f"onboard.sensors.{name}" for name in ("catalog", "formula", "mapping", "units")]
OURS += ["onboard.peers.announcements", "onboard.beam.sharing", "onboard.beam.matching"]
OURS += ["onboard.support.toml", "onboard.service.slcan"]
OURS += [f"onboard.beam.antennas.{name}" for name in ("codebook", "measured", "side_lobes")]

if __name__ == "__main__":
    from tests.fuzz.targets import TARGETS

    for name, module in list(sys.modules.items()):
        if name.startswith((*OURS, "onboard.peers.wire", "onboard.beam.steering", "onboard.beam.controller")):
            for value in list(vars(module).values()):
                for member in vars(value).values() if isinstance(value, type) else [value]:
                    if type(member).__name__ == "function" and member.__module__ == name:
                        atheris.instrument_func(member)
    target, seeds = TARGETS[sys.argv[1]]
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds()):
            target(seed)
            (Path(corpus) / str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], "-timeout=10", "-max_len=2048", *sys.argv[2:], corpus], target)
        atheris.Fuzz()
