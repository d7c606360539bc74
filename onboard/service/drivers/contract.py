"""The one suite that every driver passes, ours and other people's."""

import math
import select
import time
from collections.abc import Callable, Sequence

import msgspec

from onboard.beam.command import MAX_PROBES, BeamCommand, Limit, LinkState, Probe
from onboard.core.events import Reading
from onboard.service.drivers.interface import Driver, Reply

PATIENCE_S = 5.0
ODD_NAME = 'a";*RST,{0}/\\<b>é'
_BEAM = BeamCommand(1.7e9, "lead", LinkState.TRACKING, -179.5, -3.25, 12.5, 24.0, -7.0, 1.7e9 + 0.1, 30.0, 2.0, 4.0)
CHANNELS = 2, 0, 1
LEVEL_DB, TIME_S = 0.13, 5e-4  # by which a radio may round a level, and a command's time

Levels = Sequence[float | None]
Answer = Callable[[float | None, Levels], object]


def check_driver(
    make: Callable[[], Driver],
    power_dbm: Callable[[], float | None],
    answer: Answer | None = None,
    probes: Callable[[], Sequence[int]] | None = None,
    channel: Callable[[], int | None] | None = None,
) -> None:
    """Raises AssertionError if the driver breaks the contract.

    `make` gives a new driver for a test radio. `power_dbm` asks that radio what it sends on its link: None if nothing.

    For a driver that serves beam.feedback, `answer(snr_db, probes_db)` has the radio reply so to its newest command.
    For one that carries probes, `probes` asks the radio for that command's: the `beam_index` of each, in order.
    For one that serves beam.channels, `channel` asks the radio which its link is on.
    """

    def expect(wanted: float | None, rule: str) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while (got := power_dbm()) != wanted and not (got and wanted and abs(got - wanted) < 0.006):
            if time.monotonic() > deadline_s:
                raise AssertionError(f"{rule}: the radio's power is {got}, and should be {wanted}")
            time.sleep(0.01)

    first = CHANNELS[0] if channel else None

    def beam(peer: str, power: float, number: int | None = first) -> BeamCommand:
        return msgspec.structs.replace(_BEAM, peer=peer, power_dbm=power, panel=1, beam_index=17, channel=number)

    driver = make()
    driver.close()  # before it was ever open
    if channel:
        driver.expect_channels(CHANNELS)
    driver.open()
    if channel:
        for number in CHANNELS:
            driver.send([beam("lead", number + 1.0, number)])
            expect(number + 1.0, "a command with a channel must reach the radio")
            if (got := channel()) != number:
                raise AssertionError(f"a command's channel must reach the radio: it is on {got}, and not {number}")
        driver.send([BeamCommand(_BEAM.time_s, "lead", LinkState.OFF, limit=Limit.UNSERVED)])
        expect(None, "a command that is off must end its link")
    for peer in ("lead", ODD_NAME):
        driver.send([beam(peer, -7.0)])
        expect(-7.0, f"a command for {peer!r} must reach the radio")
        driver.send([beam(peer, 12.0)])
        expect(12.0, "a newer command must replace the older")
        list(driver.poll())
        driver.send([BeamCommand(_BEAM.time_s, peer, LinkState.OFF)])
        expect(None, "a command that is off must end its link")
    for power, limit in ((-9.0, Limit.INTERFERENCE), (-8.0, Limit.UNSERVED)):
        driver.send([msgspec.structs.replace(beam("lead", power), limit=limit)])
        expect(power, f"a command with the limit {limit} must reach the radio")
    driver.close()
    driver.open()
    driver.send([beam("lead", -3.0)])
    expect(-3.0, "a driver must work again after it was closed and opened")
    driver.close()
    successor = make()
    successor.open()
    successor.off()
    expect(None, "`off` must silence a link that another process set up")
    successor.close()
    if answer is None:
        return
    driver = make()
    driver.expect_feedback("probes" if probes else "snr", 1)
    driver.open()
    try:
        _check_feedback(driver, expect, answer, probes, first)
    finally:
        driver.close()


def _check_feedback(
    driver: Driver,
    expect: Callable[[float | None, str], None],
    answer: Answer,
    probes: Callable[[], Sequence[int]] | None,
    channel: int | None,
) -> None:
    cases = (
        (LinkState.SEARCHING, None, MAX_PROBES),
        (LinkState.TRACKING, 12.25, 4),
        (LinkState.BLOCKED, -3.5, 0),
        (LinkState.TRACKING, 0.0, 1),
    )
    for k, (state, snr_db, count) in enumerate(cases):
        asked = tuple(Probe(10.0 * n - 80, 1.5, 12.5, 24.0, 1, 40 - n) for n in range(count if probes else 0))
        time_s = _BEAM.time_s + k / 100
        command = BeamCommand(time_s, ODD_NAME, state, 1.0, 2.0, 12.5, 24.0, k + 1.0, time_s + 0.1, 30.0, 2.0, 4.0)
        command.panel, command.beam_index, command.probes, command.channel = 1, 17, asked, channel
        driver.send([command])
        expect(command.power_dbm, f"a command in the state {state} must reach the radio")
        if probes and (got := list(probes())) != (wanted := [probe.beam_index for probe in asked]):
            raise AssertionError(f"a command's probes must reach the radio in order: it has {got}, and not {wanted}")
        probes_db = tuple(None if n % 3 == 1 else n - 5.5 for n in range(len(asked)))
        answer(snr_db, probes_db)
        reply = _next_reply(driver)
        reading = reply if isinstance(reply, Reading) else Reading(0.0, reply[0], None, reply[1])
        if reading.peer != command.peer or not (reading.command_s is None or abs(reading.command_s - time_s) < TIME_S):
            raise AssertionError(f"a reading must name its peer, and its command or none: {reading} answers {command}")
        if not _alike((reading.snr_db, *reading.probes_db), (snr_db, *probes_db)):
            raise AssertionError(f"a reading must hold what the radio heard, {snr_db} and {probes_db}: it is {reading}")
    driver.send([BeamCommand(_BEAM.time_s + 1, ODD_NAME, LinkState.OFF)])
    expect(None, "a command that is off must end its link")


def _next_reply(driver: Driver) -> Reply:
    deadline_s = time.monotonic() + PATIENCE_S
    while True:
        descriptor = driver.reply_descriptor()
        if descriptor is not None and not select.select([descriptor], [], [], PATIENCE_S)[0]:
            raise AssertionError("`reply_descriptor` must be readable when the radio has replied")
        if len(replies := list(driver.poll())) == 1:
            return replies[0]
        if replies or time.monotonic() > deadline_s:
            raise AssertionError(f"`poll` must give each reply once: it gave {replies}")
        time.sleep(0.01)


def _alike(got: Levels, wanted: Levels) -> bool:
    return len(got) == len(wanted) and all(
        a is b if a is None or b is None else math.isclose(a, b, abs_tol=LEVEL_DB)
        for a, b in zip(got, wanted, strict=True)
    )
