"""The fuzzer's starting points and its findings, run once each."""

import msgspec
import pytest

from onboard.recording.format import MAGIC, Header, framed
from onboard.recording.reader import Recording
from onboard.sensors.catalog import Catalog
from onboard.support.errors import UsageError
from tests.fuzz.targets import REPORT, TARGETS, T, _locked, _said, _steer, saved
from tests.sensors.test_databases import ARXML, KCD, SYM


@pytest.mark.parametrize("name", TARGETS)
def test_each_seed_and_each_cut_of_it_keeps_the_target_s_rules(name):
    target, seeds = TARGETS[name]
    for seed in seeds():
        for end in range(len(seed), 0, -23):
            target(seed[:end])


@pytest.mark.parametrize("table", [{7: 1}, {(1, 2): 1}, {"name": msgspec.msgpack.Ext(1, b"")}])
def test_recorded_settings_that_no_toml_file_could_hold(table):
    header = msgspec.msgpack.encode(Header("0", {"node": table}, [], None, {}))
    with pytest.raises(UsageError):
        (recording := Recording(saved(MAGIC + b"\1" + framed(header)))).setup(recording.first)


def power_dbm(**lie):
    """After three seconds of it. Each command on the way is held against the EIRP limit."""
    linker, locked = _locked()
    linker.restore(locked)
    for k in range(300):
        linker.receive(T + k / 100, _said(T + k / 100, msgspec.structs.replace(REPORT, **lie)))
        (command,) = _steer(linker, T + k / 100)
    return command.power_dbm


def test_a_lie_about_the_path_tells_only_so_far_and_no_lie_passes_the_limit():
    assert power_dbm(path_gain_db=-100.0) == power_dbm(path_gain_db=-1000.0)
    assert min(power_dbm(gain_db=-70.0), power_dbm(eirps_dbm=(60.0,) * 12)) > power_dbm()


def test_a_signal_of_billions_of_bits_is_left_out_or_refused():
    dbc = 'BO_ 1 Accel: 6 A\n SG_ X : 0|077777777778@1- (1,0) [0|0] "" A\n SG_ Y : 16|16@1- (1,0) [0|0] "" A\n'
    assert list(Catalog([("car.dbc", dbc)]).signals_of("Accel")) == ["Y"]
    for text, size in ((KCD, '"16"'), (SYM, " 16 "), (ARXML, ">16<")):
        with pytest.raises(UsageError, match=r"line \d+ has more bits than any frame"):
            Catalog([("car", text.replace(size, size.replace("16", "77777777778")))])
