"""Faults, as they reach a car."""

import pytest

from onboard.core.events import NmeaBytes, Reading
from onboard.sim.faults import Fault, RadioFault
from onboard.sim.inject import Injector
from onboard.sim.nmea import redated
from onboard.sim.radio_faults import ReadingInjector
from tests.making import gga, nmea, rmc


def test_sentences_are_moved_in_time_and_place():
    assert redated(nmea(rmc("235959.50", date="311225")), 2) == nmea(rmc("000001.50", date="010126"))
    fields = Injector([Fault("gnss_jump", 0, 1, 100)], bool).event(0.5, NmeaBytes(0, nmea(gga()))).data.split(b",")
    north_m, east_m = (float(fields[2]) - 4807.038) * 1853.2, (float(fields[4]) - 1131) * 1853.2 * 0.6676
    assert (north_m**2 + east_m**2) ** 0.5 == pytest.approx(100, abs=0.1)


def test_readings_are_lost_late_stuck_or_wild_only_while_the_fault_lasts():
    def spoilt(kind, size=None):
        injector = ReadingInjector([RadioFault(kind, 1.0, 2.0, size)])
        given = [Reading(k / 100, "b", 0.0, float(k), (-k, 0.25)) for k in range(400)]
        got = [injector.reading(reading.time_s, reading) for reading in given]
        assert got[:100] == given[:100] and got[300:] == given[300:]
        return got[100:300]

    assert spoilt("reading_loss") == [None] * 200 and 70 < spoilt("reading_loss", 0.5).count(None) < 130
    assert spoilt("reading_delay", 0.25)[0] == Reading(1.25, "b", 0.0, 100.0, (-100, 0.25))
    assert {(each.snr_db, each.probes_db) for each in spoilt("reading_stuck")} == {(100.0, (100.0, 100.0))}
    assert 40 < sum(each.probes_db[1] != 0.25 for each in spoilt("reading_wild")) < 80
