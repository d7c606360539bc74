"""After `v2x-onboard compile`, nothing is left to compile; after a node's warm-up, nothing is left to load.

Each case needs a process in which no kernel has been used. So this file is also a script, which forks for each.
"""

import ast
import importlib
import json
import multiprocessing
import subprocess
import sys

import msgspec
import pytest
from numba.core.registry import cpu_target

from onboard.config.settings import RoadsideSettings
from onboard.core.events import HostTime
from onboard.lab.compiling import PARTS
from onboard.node.node import Node
from onboard.node.warmup import warm_up
from onboard.replay.convoy import Car, run_convoy
from onboard.sim.drive import Scenario, simulate
from onboard.sim.models import CarModel
from onboard.sim.planar_array import Design, Panel, codebook_text
from onboard.sim.radio.air import SimulatedRadio
from onboard.sim.radio.model import Knock, Obstacle, RadioModel
from onboard.sim.radio.station import Station
from onboard.support.jit import Kernel
from onboard.support.kernel_cache import KERNELS
from tests.conftest import ROOT

PROBES, SNR = 'beam.feedback="probes"', 'beam.feedback="snr"'
CASES = {
    "open loop": (),
    "open loop, codebook": ("beam.mount_sd_deg=2", "beam.channels=[1,2]"),
    "the paper's filter and policy": ('estimator.kind="paper"', 'beam.policy="paper"'),
    "probes": (PROBES, "beam.channels=[1,2]"),
    "probes, codebook": (PROBES,),
    "snr": (SNR,),
    "probes, roadside": (PROBES,),
}
PANELS = Design(4, 4, tuple(Panel(facing, (0.0, 0.0, 0.9)) for facing in (0, 90, 180, 270)))
SECONDS = 5.0


def loaded():
    return {
        f"{kernel.__module__}.{kernel.__name__}{signature}"
        for kernel in KERNELS
        if not kernel.__module__.startswith("onboard.sim")
        for signature in kernel.signatures
    }


def called_from_python():
    """Every kernel that the package's source names outside a kernel, whether or not a test gets there."""

    def named(node, module):
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list):
            return
        if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load):
            found = module
            for name in ast.unparse(node).split("."):
                found = getattr(found, name, None) if isinstance(found, type(ast)) else None
            if isinstance(found, Kernel):
                yield found
        for child in ast.iter_child_nodes(node):
            yield from named(child, module)

    for path in (ROOT / "onboard").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        if name in sys.modules:
            yield from named(ast.parse(path.read_text()), importlib.import_module(name))
        else:
            assert "@kernel" not in path.read_text(), f"onboard/lab/compiling.py does not reach {name}"


def compiled():
    for part in PARTS:
        part()
    return loaded(), {
        f"{kernel.__module__}.{kernel.__name__}" for kernel in called_from_python() if not kernel.signatures
    }


def as_roadside(setup, drive):
    """Beside the road, on the host's clock."""
    lat_deg, lon_deg, height_m = (float(drive.truth[key][0]) for key in ("lat_deg", "lon_deg", "height_m"))
    site = RoadsideSettings(lat_deg + 1e-4, lon_deg, height_m + 5, 0.0)
    setup = msgspec.structs.replace(setup, settings=msgspec.structs.replace(setup.settings, imu=None, roadside=site))
    times_s = [drive.start_s + k / 2 for k in range(int(2 * SECONDS))]
    return Car(Node(setup), [HostTime(time_s, time_s, True) for time_s in times_s])


def run(case):
    """Four cars in trouble: a knock, an obstacle, too few links, a peer without feedback, and readings that stop."""
    codebook = CODEBOOK if "codebook" in case else None
    setups = [
        msgspec.structs.replace(drive.setup([*CASES[case], "beam.max_links=2", "node.rate_hz=25"]), codebook=codebook)
        for drive in DRIVES
    ]
    setups[-1] = setups[-1].changed("beam", feedback="none")
    cars = [
        Car(Node(setup, session=k), drive.events(), drive.gnss_minus_log_s)
        for k, (setup, drive) in enumerate(zip(setups, DRIVES, strict=True))
    ]
    if "roadside" in case:
        cars[0] = as_roadside(setups[0], DRIVES[0])
    warm_up(cars[0].node.setup)
    if "roadside" in case:
        warm_up(setups[1])
    before = loaded()
    stations = [
        Station(drive.name, drive.truth, setup.settings.beam, codebook)
        for drive, setup in zip(DRIVES, setups, strict=True)
    ]
    model = RadioModel(knocks=(Knock(2.0, DRIVES[1].name, (0, 0, 80)),), obstacles=(Obstacle(3.0, 0.5, 60),))
    tracked = set()
    for name, step in run_convoy(cars, radio=SimulatedRadio(stations, model, judging=False)):
        tracked |= {name for command in step.commands if command.state == "tracking"}
        if step.time_s > DRIVES[0].start_s + SECONDS - 1:
            cars[1].readings.clear()
    for car in cars:
        car.node.health(), car.node.diagnosis(), car.node.calibration()
    assert cars[0].name in tracked and len(tracked) > 2, case
    return before, loaded()


@pytest.fixture(scope="module")
def found():
    done = subprocess.run([sys.executable, "-m", "tests.node.test_warmup"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


def test_compiling_reaches_every_kernel_and_the_warm_up_all_that_a_node_in_trouble_needs(found):
    """Mend a failure in node/warmup.py. Only a kernel that no node uses belongs in lab/compiling.py."""
    reached, never_called = found.pop("compiled")
    assert never_called == []
    assert {case: set(after) - set(before) for case, (before, after) in found.items()} == {
        case: set() for case in CASES
    }
    assert {kernel for _, after in found.values() for kernel in after} - set(reached) == set()


if __name__ == "__main__":
    DRIVES = simulate(Scenario(cars=(CarModel(),) * 4, duration_s=SECONDS, parked_s=0.0, gap_s=1.5))
    CODEBOOK = codebook_text(PANELS)
    cpu_target.target_context.refresh()  # once, and not in each fork
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as forks:
        results = {"compiled": forks.apply(compiled)} | {case: forks.apply(run, (case,)) for case in CASES}
    print(json.dumps(results, default=sorted))
