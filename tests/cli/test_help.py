"""The help pages, as a user sees them."""

import re
import subprocess
import sys
from typing import get_args

import pytest
from typer.testing import CliRunner

from onboard.cli import simulate
from onboard.cli.main import COMMANDS, GROUPS, build_app
from onboard.sim.routes import Route


def page(*command):
    done = CliRunner().invoke(build_app(list(command)), [*command, "--help"], prog_name="v2x-onboard")
    assert done.exit_code == 0, done.output
    return done.output


def test_the_commands_are_grouped_by_who_needs_them():
    sections = dict(re.findall(r"^(To .*):\n((?:  .*\n)+)", page(), re.M))
    assert {title: tuple(re.findall(r"^  (\S+)", text, re.M)) for title, text in sections.items()} == GROUPS


@pytest.mark.parametrize("command", [(), *((name,) for name in COMMANDS)], ids=" ".join)
def test_no_page_shows_a_type_or_doubled_brackets(command):
    assert not re.findall(r"<(?!=)|\[\[|[{}]|\b(?:TEXT|INTEGER|FLOAT|BOOLEAN)\b", page(*command))


def test_a_page_names_its_arguments_and_values():
    assert "replay [OPTIONS] [DRIVE...]\n" in page("replay") and "--out DIR" in page("replay")
    assert "dump [OPTIONS] FILE\n" in page("dump") and "A unit that you run:" in page("bench")


def test_with_no_command_the_main_page_is_shown(cli):
    done = cli()
    assert all(title in done.stdout + done.stderr for title in GROUPS)


def test_simulate_offers_every_route():
    assert get_args(simulate.Route) == tuple(Route) and all(route in page("simulate") for route in Route)


def loaded(script):
    script += "; import sys; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_help_and_the_daemon_load_only_what_they_need():
    assert not loaded("from onboard.cli.main import build_app; build_app([])") & {"numba", "numpy", "scipy"}
    daemon = loaded("from onboard.cli.main import build_app; build_app(['run']); import onboard.service.daemon")
    assert not daemon & {"onboard.sim", "onboard.scoring", "scipy.signal", "scipy.interpolate", "scipy.special"}
