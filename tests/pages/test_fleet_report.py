"""The report of twenty parked cars and a mast, whose links are made by hand and come and go."""

import itertools
import json
import math

import numpy as np
import pytest

from onboard.beam.command import BeamCommand, Limit, LinkState
from onboard.config.load import parse_settings
from onboard.core.events import Reading
from onboard.core.pose import Pose
from onboard.node.linker import Step
from onboard.replay.output import RunWriter
from onboard.replay.summary import summary_lines
from onboard.report.page import write_report

START_S = 1.75e9
NAMES = [*(f"car{number:02}" for number in range(19)), "<img src=x>", "mast"]
MAST = "[roadside]\nlat_deg = 45\nlon_deg = 9\nheight_m = 0\nheading_deg = 0"


def story(node, seconds):
    """The peer, state, limit and SNR of each command. Neighbours pair up, and the mast is refused."""
    if node == 20:
        return [(0, LinkState.OFF, Limit.UNSERVED, None)] * (seconds % 1 == 0)
    if node < 4:  # They change partners after 5 s, and the odd ones are a step late to let go.
        before = [(node ^ 1, LinkState.TRACKING, "", 9.0)] * (seconds < 5 + node % 2 * 0.05)
        return before + [(3 - node, LinkState.TRACKING, "", 9.0)] * (seconds >= 5)
    if node in (4, 5) and 4 <= seconds < 6:
        return [(node ^ 1, LinkState.TRACKING, Limit.INTERFERENCE, -20.0)]
    if node in (8, 9) and seconds >= 7:  # The messages stop, so this link is lost and not given up.
        return [(node ^ 1, LinkState.COASTING, "", 9.0)] * (seconds < 8)
    return [(node ^ 1, LinkState.TRACKING, "", -5.0 if node in (6, 7) and 2 <= seconds < 3 else 9.0)]


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    with RunWriter(folder := tmp_path_factory.mktemp("fleet")) as writer:
        for node, name in enumerate(NAMES):
            writer.add_node(parse_settings(f"[node]\nname = '{name}'\n{MAST * (node == 20)}", "", folder))
            place = math.radians(45 + node % 3 * 3e-5), math.radians(9 + node * 1e-4), 0.0
            for seconds in (np.arange(201) / 20).tolist():
                commands, heard, time_s = [], [], START_S + seconds
                for peer, state, limit, snr_db in story(node, seconds):
                    commands.append(command := BeamCommand(time_s, NAMES[peer], state, limit=limit))
                    if snr_db is not None:
                        command.power_dbm, command.snr_db, command.channel = -10.0, 9.0, int(node > 9)
                        heard.append(Reading(time_s, NAMES[peer], time_s, snr_db))
                pose = Pose.from_local(time_s, place, (0.0, 0.0, 1.5), covariance_local=np.eye(9) / 100)
                writer.write(name, Step(time_s, pose, commands))
                for reading in heard:
                    writer.write_reading(name, reading, reading.snr_db)
        writer.finish(command="replay", radio={"simulated": True})
    write_report(folder)
    return folder


def test_the_overview_leads_with_the_worst_links_and_opens_each(out, visit):
    page = visit((out / "report.html").as_uri(), 360, 700)
    lead = page.locator(".verdict").first.inner_text()
    assert lead.startswith("12 links, up for 95.1% of the time. Unwarned outage was 4")  # 4.9 s and 2.9 s of 99
    assert "Of 12 links, 9 held; 1 gave way to others; 2 missed the target with no warning." in lead
    assert "it gave way to interference (2.0 s)" in lead and "channels 0 (49%), 1 (51%)" in lead
    rows = [row.locator("td").all_text_contents() for row in page.locator(".links tbody tr").all()[:4]]
    assert [row[:2] for row in rows[:3]] == [
        ["car08 ↔ car09", "out, unwarned"],
        ["car06 ↔ car07", "out, unwarned"],
        ["car04 ↔ car05", "gave way"],
    ]
    assert [float(row[3][:-1]) for row in rows] == pytest.approx([19.1, 10.1, 20.2, 0], abs=0.3)
    assert rows[2][2] == "0%" and page.text_content(".refused tbody") == "mastcar00"

    page.select_option("#only", "car00")
    assert page.locator(".links tbody tr:visible td:nth-child(5)").all_text_contents() == ["5.0 s", "4.9 s"]
    page.select_option("#only", "")
    page.click(".links button:text('car04 ↔ car05')")
    assert page.locator(".of-link:visible .breaks td").last.inner_text().startswith("car04 gave way to shorter links")
    assert "gives way, channel 0" in page.inner_text("#readout")

    page.locator("#map-slider").fill("45")
    assert page.locator("#map-key span").all_inner_texts()[:5] == [
        "9 up",
        "1 giving way",
        "0 off target",
        "0 out",
        "1 unserved",
    ]
    names = page.evaluate("everyone.drawn.names")
    assert 5 <= len(names) < len(NAMES)  # On a phone there is room for only some.
    for (x, y, wide, high), (u, v, other_wide, other_high) in itertools.combinations(names, 2):
        assert abs(x - u) >= wide + other_wide or abs(y - v) >= high + other_high
    assert page.evaluate("document.documentElement.scrollWidth") == 360 and page.locator("img").count() == 0


def test_the_terminal_gets_a_few_lines_a_node_and_beam_csv_ends_with_the_channel(out):
    lines = list(summary_lines(json.loads((out / "summary.json").read_text())))
    assert "  unserved by car00, which kept no link to this node" in lines and len(lines) < 4 * len(NAMES)
    header, row = (out / "car10" / "beam.csv").read_text().splitlines()[:2]
    assert header.endswith(",limit,panel,beam_index,channel") and row.endswith(",,,,1")
