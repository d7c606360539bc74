"""The one suite that every driver passes, ours and other people's."""

import time
from collections.abc import Callable

import msgspec

from onboard.beam.command import BeamCommand, LinkState
from onboard.service.drivers.interface import Driver

PATIENCE_S = 5.0
ODD_NAME = 'a";*RST,{0}/\\<b>é'
_BEAM = BeamCommand(1.7e9, "lead", LinkState.TRACKING, -179.5, -3.25, 12.5, 24.0, -7.0, 1.7e9 + 0.1, 30.0, 2.0, 4.0)


def check_driver(make: Callable[[], Driver], power_dbm: Callable[[], float | None]) -> None:
    """Raises AssertionError if the driver breaks the contract.

    `make` gives a new driver for a test radio. `power_dbm` asks that radio what it sends on its link: None if nothing.
    """

    def expect(wanted: float | None, rule: str) -> None:
        deadline_s = time.monotonic() + PATIENCE_S
        while (got := power_dbm()) != wanted and not (got and wanted and abs(got - wanted) < 0.006):
            if time.monotonic() > deadline_s:
                raise AssertionError(f"{rule}: the radio's power is {got}, and should be {wanted}")
            time.sleep(0.01)

    def beam(peer: str, power: float) -> BeamCommand:
        return msgspec.structs.replace(_BEAM, peer=peer, power_dbm=power, panel=1, beam_index=17)

    driver = make()
    driver.close()  # before it was ever open
    driver.open()
    for peer in ("lead", ODD_NAME):
        driver.send([beam(peer, -7.0)])
        expect(-7.0, f"a command for {peer!r} must reach the radio")
        driver.send([beam(peer, 12.0)])
        expect(12.0, "a newer command must replace the older")
        list(driver.poll())
        driver.send([BeamCommand(_BEAM.time_s, peer, LinkState.OFF)])
        expect(None, "a command that is off must end its link")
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
