"""What the commands tell the user."""

import shlex
import tracemalloc
from pathlib import Path
from unittest.mock import Mock

import pytest

from onboard.beam.antennas.codebook import parse_codebook
from onboard.cli import codebook, main
from onboard.config.load import parse_settings
from onboard.support.errors import UsageError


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
    monkeypatch.setattr("onboard.beam.antennas.codebook.MAX_LINES", 20_000 if words == "lines" else 1 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(UsageError, match=words):
            parse_codebook(text)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("can't start new thread")])
def test_running_out_of_memory_gives_one_line(monkeypatch, capsys, error):
    monkeypatch.setattr(main, "build_app", Mock(side_effect=error))
    monkeypatch.setattr(main, "show_notes", Mock())
    with pytest.raises(SystemExit, match="1"):
        main.main()
    assert capsys.readouterr().err.startswith("error: there is not enough memory.")
