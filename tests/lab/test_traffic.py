"""The traffic command."""

import contextlib
import json

import pytest

from onboard.cli import replay, simulate, traffic
from onboard.support.errors import OnboardError, UsageError

FEW = ["node.rate_hz=25", "beam.max_links=1"]


def test_a_replay_of_the_simulated_junction_gives_the_very_same_figures(tmp_path, capsys):
    with contextlib.suppress(OnboardError):  # So short a run proves no target.
        traffic.command(
            cars=2, drives=1, duration=30, seed=3, feedback=["none"], out=tmp_path / "t.json", overrides=FEW
        )
    assert "outage while claimed" in capsys.readouterr().out
    simulate.command(tmp_path, "junction", 3, 2, duration=30)
    told = ["beam.shadowing_db=3", "beam.mount_sd_deg=1.8", *FEW]
    folders = [tmp_path / name for name in ("car01", "car02", "mast")]
    replay.command(tmp_path / "out", folders, radio_seed=3, report=False, overrides=told)
    assert "outage while claimed" in capsys.readouterr().out
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    figures = json.loads((tmp_path / "t.json").read_text())["pooled"]["none"]
    assert summary["radio"]["traffic"] == figures and figures["link_s"] > 5
    assert any(link["tracking"] for link in summary["nodes"]["mast"]["links"].values())


GOOD = {"link_s": 100.0, "outage_while_claimed": 1.7e-3, "worst_above_noise_db": 30.0, "noise_rise_db": 12.0}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"outage_while_claimed": 1.9e-3}, "3.2 times the target"),
        ({"worst_above_noise_db": 50.0}, "ran away"),
        ({"noise_rise_db": 23.0}, "ran away"),
        ({"outage_while_claimed": None}, "no link claimed"),
    ],
)
def test_the_verdict(changes, words):
    fault = traffic.fault_of(GOOD | changes, 6e-4)
    assert words in fault if words else fault is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"feedback": ["probe"]}, 'mean "probes"'),
        ({"overrides": ["beam.feedback=snr"]}, "Give --feedback"),
        ({"overrides": ["beam.chanels=[1]"]}, "channels"),
        ({"duration": float("nan")}, "from 30"),
        ({"gap": 9.0}, "from 0.8 to 5"),
    ],
)
def test_a_mistake_is_named_before_the_wait(options, words):
    with pytest.raises(UsageError, match=words):
        traffic.command(**options)
