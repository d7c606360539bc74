"""The ways to reach a radio: ours, and those that other packages register."""

import contextlib
from collections.abc import Iterator
from importlib.metadata import EntryPoint, entry_points

import msgspec

from onboard.config.settings import Settings
from onboard.service.drivers.interface import Driver
from onboard.support.errors import UsageError, suggest

GROUP = "v2x_onboard.drivers"
BUILT_IN = {"udp": "udp:UdpDriver", "can": "canbus:CanDriver", "text": "text:TextDriver", "file": "file:FileDriver"}
SHAREABLE = ("socketcan", "udp_multicast", "virtual")


def make_driver(settings: Settings, *, with_feedback: bool = True) -> Driver:
    """Not yet open. Without `with_feedback`, it need not serve beam.feedback or beam.channels."""
    if (wanted := settings.beam.driver) is None:
        raise UsageError("no radio is named. Add [beam.driver].")
    known = {kind: EntryPoint(kind, f"{__name__}.{place}", GROUP) for kind, place in BUILT_IN.items()}
    if wanted.kind not in known:
        known = {point.name: point for point in entry_points(group=GROUP)} | known
    if wanted.kind not in known:
        raise UsageError(f'beam.driver.kind is "{wanted.kind}", which is not installed. {suggest(wanted.kind, known)}')
    if wanted.kind == "can":
        bus = wanted.bus or settings.can
        if settings.imu and bus.interface not in SHAREABLE and bus.channel in [b.channel for b in settings.can.buses]:
            raise UsageError(f"{bus.channel} cannot be opened twice. Give the radio its own [beam.driver.bus].")
        wanted = msgspec.structs.replace(wanted, bus=bus)
    try:
        driver: Driver = known[wanted.kind].load()(wanted)
        driver.check_power_steps(settings.beam.min_power_dbm, settings.beam.power_step_db)
    except (ValueError, ImportError) as error:
        raise UsageError(f"beam.driver: {str(error).rstrip('.')}.") from None
    if with_feedback:
        beam = settings.beam
        with _asked_for(f"beam.channels is {list(beam.channels)}"):
            driver.expect_channels(beam.channels)
        if beam.feedback != "none":
            with _asked_for(f'beam.feedback is "{beam.feedback}"'):
                driver.expect_feedback(beam.feedback, min(beam.max_links, len(beam.peers) or beam.max_links))
    return driver


@contextlib.contextmanager
def _asked_for(setting: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise UsageError(f"beam.driver: {setting}, but {str(error).rstrip('.')}.") from None
