"""Which events trigger a node's steps."""

from pathlib import Path

import pytest

from onboard.config.load import parse_settings
from onboard.config.setup import Setup
from onboard.core.events import HostTime, Tick
from onboard.node.node import Node
from tests.making import IMU_DBC, IMU_TOML, frame


@pytest.mark.parametrize("phase", range(1, 20))
def test_the_imu_takes_the_lead_from_the_timer_at_any_phase(phase):
    node = Node(Setup(parse_settings(IMU_TOML, "test", Path()), "test", (("imu.dbc", IMU_DBC),)))
    node.handle(HostTime(0.0, 1.7e9, True))
    node.handle(Tick(0.0))
    ticks = []
    for k in range(10, 60):
        time_s = (k + phase / 20) / 100
        while node.tick_due_s < time_s:
            ticks.append(node.tick_due_s)
            node.handle(Tick(ticks[-1]))
        for can_id in (1, 2):
            node.handle(frame(time_s, can_id, 0, 0, 0))
    assert 0.09 < ticks[-1] < 0.13
