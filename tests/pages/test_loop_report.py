"""The report of runs with a radio in the loop. The commands point true, so the geometry alone would call them sound."""

import json

import pytest

from onboard.beam.command import Limit, LinkState
from onboard.report.page import write_report
from tests.scoring.made_run import START_S, made_run

NAMES = "<i>a", "b"
FOLDERS = "%3Ci%3Ea", "b"
LEARNED = {
    "antenna_mount_deg": {"value": [0.0, -1.0, 3.0], "sd": [2.9, 0.3, 0.3]},
    "link_gain_db": {"value": [-2.0], "sd": [0.6]},
}
LINK = {"locks": 1, "gnss_sigma_factor": 4.2, "reading_noise_db": 1.0}


def loop_run(folder, reading, *, simulated=False, nodes=2, change=lambda *_: None, **options):
    """`reading(end, seconds)` gives the cells of SNR that an end's radio has, or None for no row."""
    out = made_run(folder, duration_s=31, names=NAMES, change=change, **options)
    summary = json.loads((out / "summary.json").read_text()) | ({"radio": {"simulated": True}} if simulated else {})
    for end, name in enumerate(NAMES[:nodes]):
        node, peer = summary["nodes"][name], NAMES[1 - end]
        node["beam"]["feedback"] = "probes"
        node["health"] = {"radio": {"feedback": "probes", "learned": LEARNED, "links": {peer: LINK}}}
        node |= {"true_mounts_deg": {"antenna_mount_deg": [0.5, -1.1, 4.5]}} if simulated else {}
        node["links"][peer] |= {"true_gain_error_db": -1.5} if simulated else {}
        rows = [f"{START_S + k / 100:.4f},{peer},{cells}\n" for k in range(3100) if (cells := reading(end, k / 100))]
        header = "time_s,peer,snr_db" + ",true_snr_db" * simulated
        (out / FOLDERS[end] / "snr.csv").write_text("".join([f"{header}\n", *rows]))
    summary["nodes"] = {name: summary["nodes"][name] for name in NAMES[:nodes]}
    (out / "summary.json").write_text(json.dumps(summary))
    return out


def test_a_simulated_radio_s_true_snr_gives_the_verdict(tmp_path, visit):
    probes = ["time_s,peer,azimuth_deg,elevation_deg,width_az_deg,width_el_deg,panel,beam_index,snr_db\n"]

    def change(end, seconds, command):
        command.power_dbm = 10.0 if 25 < seconds < 26 else -20.0  # 1 mW in the ten seconds judged
        if 25 < seconds < 26:
            command.state, command.limit = LinkState.SEARCHING, Limit.SEARCHING
        for side, snr_db in ((-5, "7"), (5, "")) if end == 0 else ():
            probes.append(
                f"{command.time_s:.4f},b,{command.azimuth_deg + side},{command.elevation_deg},10,10,,,{snr_db}\n"
            )

    def reading(end, seconds):
        """The readings' noise dips under the threshold, which the truth does only during the search."""
        return ",-30" if 25.1 <= seconds < 25.6 else "1,5" if seconds % 1 == 0 else "9,8"

    out = loop_run(tmp_path, reading, simulated=True, change=change)
    (out / FOLDERS[0] / "probes.csv").write_text("".join(probes))
    page = visit(write_report(out).as_uri(), 360, 700)
    assert page.inner_text(".verdict h2") == (
        "Over a simulated radio, the link did not hold at a mean power of −4.8 dBm, with 1.0 s off target."
    )
    assert page.locator(".figures b").all_inner_texts()[:4] == ["5%", "−4.8 dBm", "10.0 dBm", "3.2%"]
    assert "in the judged time alone it is 0.1 dBm" in page.inner_text(".basis")
    verdict = page.inner_text(".verdict")
    assert "The commands warned of all of it" in verdict
    assert "searched once, for 1.0 s" in verdict and "simulated radio" in page.inner_text(".about")
    assert page.locator(".breaks td").all_inner_texts() == [
        "25.1 s",
        "0.50 s",
        "32.2 dB",
        "<i>a was searching for b.",
    ]
    state, *_, predicted, measured, true = page.locator("#readout tr").nth(1).locator("td").all_text_contents()[1:]
    assert (state, predicted, measured, true) == ("searching", "12.0", "nothing", "−30.0")

    def trace(meta):
        return page.evaluate("meta => byId('timeline').data.find(trace => trace.meta === meta)", meta)

    assert trace("b searching")["x"][1:3] == pytest.approx([25, 26], abs=0.1)
    assert set(page.evaluate("shown.link.loop.probes[0].aside_deg")) == {-5, 5}
    assert len(trace("probes")["y"]) > 500 and trace("rate")["y"][300] == pytest.approx(50, abs=2)
    rows = [" ".join(row.split()) for row in page.locator(".taught").first.locator("tr").all_inner_texts()[1:]]
    assert rows == [
        "Antenna roll, right side down barely seen 0.00 ± 2.90° 0.50°",
        "Antenna pitch, nose up −1.00 ± 0.30° −1.10°",
        "Antenna yaw, to the left 5σ off 3.00 ± 0.30° 4.50°",
        "Link gain error −2.00 ± 0.60 dB −1.50 dB",
    ]
    assert "Towards b, GNSS was lately 4.2 times worse" in page.locator(".taught").first.inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("main i:not(.key i)").count() == 0


def test_an_outage_that_only_the_simulator_saw_between_commands_counts(tmp_path):
    out = loop_run(tmp_path, lambda *_: "9,8", simulated=True, poses=False)
    assert "Over a simulated radio, the link held at" in write_report(out).read_text()
    summary = json.loads((out / "summary.json").read_text())
    for name, peer, outage in ((*NAMES, 0.004), (*NAMES[::-1], 0.0)):
        summary["nodes"][name]["links"][peer]["judged"] = {"outage": outage, "above_limit_db": 4.0}
    (out / "summary.json").write_text(json.dumps(summary))
    text = write_report(out).read_text()
    assert "the link did not hold" in text and "<b>0.2%</b>" in text and "<b>4.0 dB</b>" in text


def test_the_power_counts_while_readings_fail_and_a_beam_is_drawn_as_it_was_before_a_knock(tmp_path):
    def change(end, seconds, command):
        command.power_dbm = 10.0 if 25 < seconds < 26 else -20.0

    out = loop_run(tmp_path, lambda _, s: None if 24 < s < 27 else "9,8", simulated=True, change=change, poses=False)
    summary = json.loads((out / "summary.json").read_text())
    summary["radio"]["knocks"] = [{"at_s": 15.0, "car": "b", "by_deg": [0, 0, 4], "panel": None}]
    (out / "summary.json").write_text(json.dumps(summary))
    text = write_report(out).read_text()
    assert "at a mean power of −4.8 dBm" in text and "<b>10.0 dBm</b><span>peak power" in text
    frames = json.loads(text.partition('type="application/json">')[2].partition("</script>")[0])["links"][0]["frames"]
    assert (frames["a_turn_deg"][100], frames["b_turn_deg"][100], frames["b_turn_deg"][500]) == (4.5, 0.5, 4.5)


def test_one_car_s_readings_judge_its_direction_and_hearing_nothing_is_an_outage(tmp_path, visit):
    out = loop_run(tmp_path, lambda _, s: '""' if 10 <= s < 10.3 else "9", nodes=1, references=False)
    page = visit(write_report(out).as_uri())
    assert page.inner_text(".verdict h2").startswith("By the radio's own readings, the link did not hold")
    assert "The commands warned of none of it" in page.inner_text(".verdict")
    assert "Only what <i>a heard is known" in page.inner_text(".verdict")
    assert page.locator(".breaks td").all_inner_texts()[1:] == [
        "0.30 s",
        "not heard",
        "<i>a had nothing of b. No command warned of it.",
    ]
    assert page.inner_text("#route-title") == "Route, by measured SNR"


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        (lambda *_: "9", "own readings, the link held at"),
        (lambda _, s: None if round(s * 100) % 30 == 0 else "9", "own readings, the link held at"),
        (lambda end, s: "-1" if end and round(s * 100) % 100 == 37 else "9", "own readings, the link did not hold"),
        (lambda end, s: "1" if end and round(s * 100) % 100 == 37 else "9", "own readings, the link may not have held"),
        (lambda end, s: None if end and 10 < s < 15 else "9", "the link held where it could be judged"),
        (lambda *_: None, "Feedback was on, but the run has no readings"),
    ],
    ids=["sound", "a few lost", "single low ones", "low by noise", "none for a while", "none at all"],
)
def test_a_real_radio_s_readings_outrank_the_references(tmp_path, reading, words):
    assert words in write_report(loop_run(tmp_path, reading, poses=False)).read_text()
