"""What the commands tell the user."""

import shlex
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import pytest

from onboard.beam.antennas.codebook import parse_codebook
from onboard.cli import codebook, main
from onboard.config.load import parse_settings
from onboard.core.neighbour import Neighbour
from onboard.core.pose import HEADING_KNOWN
from onboard.support.errors import UsageError
from onboard.support.journal import Journal
from tests.beam.scene import car, controller


def test_an_error_is_one_line_of_plain_text_whatever_the_file_is_called(cli, tmp_path):
    done = cli("dump", tmp_path / "two\nlines\x1b[2J")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and r"two\nlines\x1b[2J" in done.stderr


def test_the_codebook_s_hint_works_as_it_is_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (drive := tmp_path / "drive").mkdir()
    (drive / "my beams.csv").touch()
    codebook.command(Path("my beams.csv"), "1x1", ["0"])
    option, override = shlex.split(capsys.readouterr().out.partition("To use them:")[2])
    assert option == "--set" and parse_settings("", "", drive, [override]).beam.codebook == tmp_path / "my beams.csv"


@pytest.mark.parametrize(
    ("row", "count", "words"),
    [("0,{},0,0,9,9,9\n", 200_000, "over 200 beams"), ("\n", 2_000_000, "lines"), (",", 3_000_000, "characters")],
    ids=["beams", "lines", "cells"],
)
def test_a_huge_codebook_is_refused_before_it_fills_the_memory(monkeypatch, row, count, words):
    text = "panel,beam_index,azimuth_deg,elevation_deg,width_az_deg,width_el_deg,gain_db\n"
    text += "".join(map(row.format, range(count))) if "{" in row else row * count
    monkeypatch.setattr("onboard.beam.antennas.codebook.MAX_BEAMS", 200)
    tracemalloc.start()
    try:
        with pytest.raises(UsageError, match=words):
            parse_codebook(text)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_a_twin_is_not_told_of_this_car_and_car():
    beams = controller(journal=(journal := Journal()))
    for step in range(1, 100):
        beams.step(step / 100, 0.0, car(), [Neighbour("car", car(0, 50, -45, flags=HEADING_KNOWN), 0.0, None)])
    told = [notice.text for notice in journal.notices if "datum" in notice.text]
    assert len(told) == 1 and 'to "car"' in told[0] and "this car" not in told[0]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't start new thread")])
def test_running_out_of_memory_gives_one_line(monkeypatch, capsys, error):
    monkeypatch.setattr(main, "build_app", Mock(side_effect=error))
    monkeypatch.setattr(main, "show_notes", Mock())
    with pytest.raises(SystemExit, match="1"):
        main.main()
    assert capsys.readouterr().err.startswith("error: there is not enough memory.")
