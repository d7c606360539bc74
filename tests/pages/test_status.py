import contextlib
import http.client
import json
import re
import socket

import pytest

from onboard.config.status import StatusSettings
from onboard.service.status.client import ask, status_lines
from onboard.service.status.metrics import HELP, metrics_text
from onboard.service.status.server import serve_status
from onboard.support.errors import OnboardError
from tests.conftest import ROOT
from tests.pages.snapshots import closed_loop, crowded, starved, tracking


def request(daemon, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(*daemon.address, timeout=60)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


def test_status_is_the_snapshot(daemon):
    assert json.loads(request(daemon, "/status")[1]) == tracking()


def test_metrics_are_in_base_units_with_names_escaped(daemon):
    daemon.snapshot = tracking(peer='a"b\\')
    lines = request(daemon, "/metrics")[1].splitlines()
    assert {
        'v2x_beam_power_dbm{peer="a\\"b\\\\"} -21.5',
        'v2x_loop_step_seconds{statistic="p99"} 0.0009',
        'v2x_sensor_samples_total{sensor="imu"} 372500',
        "# TYPE v2x_events_total counter",
        "v2x_healthy 1",
    } <= set(lines)
    assert all(re.fullmatch(r'# .*|v2x_\w+(\{(\w+="([^"\\]|\\.)*",?)+\})? -?[\d.e-]+', line) for line in lines)


def test_what_is_not_known_is_left_out():
    text = metrics_text(starved())
    assert "v2x_healthy 0\n" in text and "v2x_pose_valid 0\n" in text
    assert "age_seconds" not in text and "_sd_" not in text
    assert "  imu      nothing yet" in status_lines(starved())


def test_channels_interference_and_refusals_are_told():
    assert {
        'v2x_beam_channel{peer="car0"} 1',
        'v2x_beam_noise_rise_db{peer="car0"} 3.5',
        'v2x_beam_gives_way{peer="car0"} 0',
        'v2x_beam_gives_way{peer="car3"} 1',
        'v2x_peer_unserved{peer="car7"} 1',
        "v2x_neighbour_beams 3",
    } <= set(metrics_text(crowded()).splitlines())
    text = "\n".join(status_lines(crowded()))
    assert "channel 1, interference adds 3.5 dB to the noise; target not held (it gives way" in text
    assert "unserved by car7" in text and "others   2 link(s)" in text and "peers    20, all heard" in text


def test_the_closed_loop_is_told_only_where_there_is_one():
    snapshot = closed_loop(state="blocked", limit="blocked")
    assert {
        'v2x_beam_blocked{peer="follow"} 1',
        'v2x_beam_searching{peer="follow"} 0',
        'v2x_radio_losses_total{peer="follow"} 2',
        'v2x_radio_mount_degrees{antenna="antenna",axis="yaw"} 3',
        "v2x_radio_gain_error_sd_db 0.6",
    } <= set(metrics_text(snapshot).splitlines())
    text = "\n".join(status_lines(snapshot))
    assert "target not held (an obstacle takes too much)" in text
    assert "to follow: locked, losses 2, 44 probes/s, GNSS errors 4.2 times as stated" in text
    assert "antenna turned 3.0 (sigma 0.3) deg left, -1.5 (sigma 0.4) up" in text

    off = tracking() | {"radio": {"feedback": "none", "learned": {}, "links": {}}}
    assert (metrics_text(off), [*status_lines(off)]) == (metrics_text(tracking()), [*status_lines(tracking())])


def test_what_was_sent_is_told_over_all_commands():
    snapshot = closed_loop()
    assert "  power    to follow, over all commands: mean 17.0 dBm, peak 20.0 dBm, off target for 50%" in "".join(
        status_lines(snapshot)
    )
    assert {
        'v2x_beam_peak_power_dbm{peer="follow"} 20',
        'v2x_beam_limited_seconds_total{peer="follow",limit="heading"} 1',
    } <= set(metrics_text(snapshot).splitlines())


def test_the_receivers_learned_sigma_stands_beside_its_own():
    snapshot = tracking()
    snapshot["estimator"]["receiver"] = {"sd_m": [3.5, 4.0, 9.0], "stated_sd_m": [1.2, 1.2, 2.0], "troubles": []}
    assert "sigma 4.00 m as learned, 1.20 m by what the receiver says" in "".join(status_lines(snapshot))


def test_the_manual_lists_every_metric_and_field():
    manual = (ROOT / "docs" / "pages.md").read_text()
    assert [name for name in (*(f"v2x_{name}" for name in HELP), *closed_loop()) if f"`{name}`" not in manual] == []


def test_the_server_is_read_only_and_keeps_to_its_own_name(daemon):
    assert request(daemon, "/status", "POST")[0] == 405
    assert request(daemon, "/server.py")[0] == 404
    assert request(daemon, "/status", Host="car.example")[0] == 403
    assert daemon.asked == 0


def test_stuck_clients_shut_out_nobody_and_leave_the_daemons_loop_free(daemon):
    """A snapshot is made on the daemon's loop, so an answer shows that the loop still turns."""
    daemon.snapshot = tracking() | {"calibration": {"padding": "x" * 6_000_000}}  # more than the sockets' buffers
    with contextlib.ExitStack() as stack:
        for sent in [b"GET /sta"] * 60 + [b"GET /status HTTP/1.1\r\nHost: localhost\r\n\r\n" * 3] * 3:
            client = stack.enter_context(socket.create_connection(daemon.address, timeout=60))
            client.sendall(sent)
        assert client.recv(12) == b"HTTP/1.1 200"  # It never reads the rest.
        daemon.snapshot = starved()
        assert any(json.loads(request(daemon, "/status")[1]) == starved() for _ in range(2))


async def test_a_port_in_use_is_told_in_a_line():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OnboardError, match=r"status\.listen.*in use"):
        async with serve_status(StatusSettings(f"127.0.0.1:{taken.getsockname()[1]}"), dict):
            pass


def test_the_command_prints_the_state_and_exits_by_it(daemon, cli, tmp_path):
    daemon.snapshot = tracking(peer="\x1b[2J")
    done = cli("status", daemon.url)
    assert done.returncode == 0
    assert "lead: v2x-onboard 0.1.0, up 1:02:05" in done.stdout
    assert r"to \x1b[2J: tracking, 33 m at 170.0 deg, 14 x 7 deg wide, -21.5 dBm" in done.stdout

    daemon.snapshot = starved()
    (tmp_path / "car.toml").write_text(f'[status]\nlisten = "127.0.0.1:{daemon.address[1]}"')
    done = cli("status", "--config", tmp_path / "car.toml", "--json")
    assert (done.returncode, json.loads(done.stdout)) == (1, starved())


def test_asking_where_no_daemon_is(daemon):
    with socket.socket() as closed, pytest.raises(OnboardError, match=r"no daemon answers.*refused"):
        closed.bind(("127.0.0.1", 0))
        ask(StatusSettings(f"127.0.0.1:{closed.getsockname()[1]}"))
    for snapshot, words in (({"hello": 1}, "is no v2x-onboard daemon"), (tracking() | {"version": 2}, "version 2")):
        daemon.snapshot = snapshot
        with pytest.raises(OnboardError, match=words):
            ask(StatusSettings(f"127.0.0.1:{daemon.address[1]}"))
