import csv
import gzip
import io

import pytest

from onboard.cli.dump import command as dump
from onboard.logs.nmealog import NmeaLog
from tests.making import DAY_S, gga, nmea, rmc

NOON_S = DAY_S + 43200
LINES = [nmea(body).decode() for k in range(3) for body in (gga(f"12000{k}.00"), rmc(f"12000{k}.00"))]


def epochs(tmp_path, content):
    (tmp_path / "log").write_bytes(content)
    return list(NmeaLog(tmp_path / "log").epochs())


@pytest.mark.parametrize(
    "content",
    [
        "".join(LINES).encode("utf-16"),
        "".join(LINES).encode("utf-16-le"),
        gzip.compress("".join(LINES).encode()),
        b"".join(b"\xb5b\n#\x00$\xff" + line.encode().strip() for line in LINES),
        ("# was: " + nmea(gga("110000")).decode() + "".join(LINES) + "$GPGGA,120003.00,48").encode(),
    ],
)
def test_as_captured(tmp_path, content):
    assert [(epoch.fix.time_s - NOON_S, epoch.fix.satellites) for epoch in epochs(tmp_path, content)] == [
        (k, 8) for k in range(3)
    ]


@pytest.mark.parametrize(
    ("prefix", "stamp_s"),
    [
        ("1748779200.250 ", NOON_S + 0.25),
        ("1748779200250,", NOON_S + 0.25),
        ("[2025-06-01 12:00:00.250] ", NOON_S + 0.25),
        ("2025-06-01T14:00:00.250+02:00\t", NOON_S + 0.25),
        ("12:00:00.250 -> ", 43200.25),
        ("12:00:00 ", None),
    ],
)
def test_a_logger_s_stamps(tmp_path, prefix, stamp_s):
    first = epochs(tmp_path, "".join(prefix + line for line in LINES).encode())[0]
    assert (first.fix.time_s, first.logged_s) == (NOON_S, stamp_s)


def test_a_fix_out_of_order_is_marked_and_spoils_no_other(tmp_path):
    clocks = ("120000", "120001", "130000", "120002", "110000", "120003", "120004")
    (tmp_path / "log").write_bytes(nmea(*map(rmc, clocks)))
    assert [good for _, good in NmeaLog(tmp_path / "log").checked_epochs()] == [1, 1, 0, 1, 0, 1, 1]


def dumped(path, capsys):
    dump(path)
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def test_dump_finds_what_gpsd_finds_in_real_receivers_logs(shared, capsys):
    logs = sorted((shared / "nmea").glob("*.log"))
    assert logs
    for log in logs:
        with log.with_suffix(".csv").open() as file:
            wanted = list(csv.DictReader(file))
        rows = dumped(log, capsys)
        ours = {round(float(row["time_of_day_s"]), 2): row for row in rows}
        found = [
            row
            for row in wanted
            if (mine := ours.get(round(float(row["time_of_day_s"]), 2)))
            and all(abs(float(mine[key]) - float(row[key])) <= 2e-6 for key in ("lat_deg", "lon_deg"))
        ]
        assert len(found) >= 0.95 * len(wanted) and len(ours) == len(rows) and bool(rows) == bool(wanted), log.name


def test_dump_reads_every_real_format_sample(shared, capsys):
    import can

    samples = sorted((shared / "can-formats").iterdir())
    assert samples
    for path in samples:
        rows = [(int(row["id"], 16), row["data"]) for row in dumped(path, capsys)]
        if path.name in ("BusMasterLog.log", "GVRET_Log.csv"):
            assert len(rows) == sum(line[0].isdigit() for line in path.read_text().splitlines())
            assert rows[4] == (0x27A, "30300D8C091500")
        else:
            theirs = [m for m in can.LogReader(path) if not (m.is_error_frame or m.is_remote_frame)]
            assert rows == [(m.arbitration_id, m.data.hex().upper()) for m in theirs], path.name
