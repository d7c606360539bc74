import json

import pytest

from onboard.beam.command import Limit, LinkState
from onboard.report.page import write_report
from tests.scoring.made_run import START_S, made_run

SCRIPT = "</script><script>alert(1)//"


def miss_at(from_s, to_s):
    """15 deg off with a beam 10 deg wide costs 12.04 × 1.5² = 27.1 dB, which leaves 17.3 dB too little."""

    def change(end, seconds, command):
        if end == 1 and from_s < seconds < to_s:
            command.azimuth_deg += 15

    return change


def shown(visit, out, *size):
    return visit(write_report(out).as_uri(), *size)


def edit_summary(out, **facts):
    (out / "summary.json").write_text(json.dumps(json.loads((out / "summary.json").read_text()) | facts))


def test_a_miss_is_told_with_its_time_and_cause_on_a_phone_and_names_stay_text(tmp_path, visit):
    page = shown(visit, made_run(tmp_path, names=("<script>", SCRIPT), change=miss_at(40, 42)), 360, 700)
    assert page.inner_text(".verdict h2").startswith("The link did not hold")
    assert page.inner_text(".eyebrow") == f"<script> ↔ {SCRIPT}"
    at, lost, short, why = page.locator(".breaks td").all_inner_texts()
    assert [float(cell.split()[0]) for cell in (at, lost, short)] == pytest.approx([40, 2, 17.3], abs=0.6)
    assert why.startswith(f"{SCRIPT} pointed 15.")
    page.locator("#slider").fill("0")
    page.click(".breaks button")
    assert 40 <= float(page.inner_text("#clock").split()[0]) <= 42.1
    assert page.locator(".legendtext").all_text_contents() == ["<script>", SCRIPT]
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_without_a_reference_the_snr_is_called_predicted(tmp_path, visit):
    page = shown(visit, made_run(tmp_path, duration_s=20, references=False, change=miss_at(10, 12)))
    assert page.inner_text(".verdict h2").endswith("but its SNR is only predicted.")
    assert "Predicted SNR, dB (not measured)" in page.text_content("#timeline")
    assert page.inner_text("#errors-title") == "Stated uncertainty"


def test_a_loud_start_counts_in_the_verdict_and_is_not_shown_as_coasting(tmp_path, visit):
    def change(end, seconds, command):
        command.power_dbm = 20.0 if seconds < 2 else -20.0  # 10 mW over the 20 s
        if seconds < 2:
            command.state, command.limit = LinkState.STARTING, Limit.HEADING

    page = shown(visit, made_run(tmp_path, duration_s=20, references=False, change=change))
    assert "at a mean power of 10.0 dBm, with 2.0 s off target" in page.inner_text(".verdict h2")
    assert page.locator(".figures b").all_inner_texts()[1:3] == ["10.0 dBm", "20.0 dBm"]
    assert "for 2.0 s an end did not know its heading" in page.inner_text(".verdict")
    assert all(words in page.inner_text(".basis") for words in ("computed", "28 GHz", "conducted"))
    page.locator("#slider").fill("3")
    assert "starting, heading unknown" in page.inner_text("#readout")
    assert page.evaluate("Object.fromEntries(qualities(shown.link))[qualityAt(shown.link, 3)]") == "starting"
    link = json.loads((tmp_path / "out" / "summary.json").read_text())["nodes"]["lead"]["links"]["follow"]
    assert (link["mean_power_dbm"], link["true_mean_power_dbm"], link["peak_power_dbm"], link["limits_s"]) == (
        -20,
        pytest.approx(10, abs=0.01),
        20,
        {"heading": pytest.approx(2)},
    )


def test_the_radios_readings_are_shown_and_judge_a_run_without_a_reference(tmp_path, visit):
    out = made_run(tmp_path, duration_s=20, references=False)
    rows = [f"{START_S + 1 + k / 100},follow,{-3 if k == 700 else 9}\n" for k in range(1000)]
    (out / "lead" / "snr.csv").write_text("".join(["time_s,peer,snr_db\n", *rows, f"{START_S + 5},other,-9\n17"]))
    page = shown(visit, out)
    assert page.inner_text(".verdict h2").startswith("By the radio's own readings, the link did not hold")
    assert "in 1 of 1000 readings; the lowest was −3.0 dB, 8.0 s into the run" in page.inner_text(".verdict")
    assert page.evaluate("Math.min(...byId('timeline').data.find(trace => trace.meta === 'radio').y)") == -3
    assert "9.0" in page.inner_text("#readout").split()


def test_a_bench_run_has_beams_and_checks_but_no_poses(tmp_path, visit):
    out = made_run(tmp_path, duration_s=30, poses=False)
    checks = [{"name": "outage", "passed": True, "detail": "none"}, {"name": "<b>", "passed": False, "detail": "late"}]
    edit_summary(out, command="bench", checks=checks)
    page = shown(visit, out)
    first, second = page.locator(".verdict h2").all_inner_texts()
    assert (first, second[:13]) == ("1 of 2 checks failed.", "The link held")
    assert page.locator(".checks td").all_inner_texts() == ["passed", "outage", "none", "failed", "<b>", "late"]
    assert page.evaluate("sceneAt(shown.link, shown.frame).cars.every(car => known(car.east, car.heading))")


def test_a_run_in_which_nothing_came_out(tmp_path, visit):
    page = shown(visit, made_run(tmp_path, duration_s=5, poses=False, change=lambda *_: "drop"))
    assert page.inner_text(".verdict h2") == "No link: lead and follow never had a pose."


def test_time_without_a_beam_fails_a_link_that_has_no_reference(tmp_path):
    def silence(end, seconds, command):
        if 10 < seconds < 15:
            command.state, command.power_dbm = LinkState.OFF, None

    text = write_report(made_run(tmp_path, duration_s=20, references=False, change=silence)).read_text()
    assert "The link did not hold: an end had no beam for 25." in text


def test_a_peer_that_stops_serving_is_named_as_the_cause(tmp_path):
    def refuse(end, seconds, command):
        if seconds > 5:
            command.state, command.power_dbm, command.limit = LinkState.OFF, None, Limit.UNSERVED
        return "drop" if seconds > 5 and (end or seconds % 1 > 0.04) else None

    text = write_report(made_run(tmp_path, duration_s=10, references=False, change=refuse)).read_text()
    assert "follow kept no link to lead" in text and "for 4.9 s an end was not served by its peer" in text


@pytest.mark.slow
def test_an_hour_that_held_stays_small_and_still_shows_an_outage_of_one_sample(tmp_path, visit):
    """The one bad command is in force at one row of the reference."""
    out = made_run(tmp_path, duration_s=3600, rate_hz=5, change=miss_at(2000, 2000.1))
    page = shown(visit, out)
    assert (out / "report.html").stat().st_size < 15e6
    assert page.locator(".breaks button").all_inner_texts() == ["2000.0 s"]
    assert page.evaluate("shown.link.frames.time_s.filter((_, i) => shown.link.frames.bad[i])") == [
        pytest.approx(2000, abs=0.05)
    ]
    assert page.evaluate("byId('timeline').data.find(trace => trace.meta === 'bad').x.length") > 0
    assert page.inner_text("#clock") == "2000.0 s"

    # One sample in 18,000 is within the target.
    assert page.inner_text(".verdict h2").startswith("The link held at a mean power of")
    outage, _, _, _, width, snr = page.locator(".figures b").all_inner_texts()
    assert (float(outage[:-1]), width, float(snr.removesuffix(" dB"))) == (
        pytest.approx(100 / 18_000, rel=0.5),
        "10.0°",
        pytest.approx(12, abs=0.15),
    )
    assert "simulated drive" in page.inner_text(".about")
    accuracy = {row.split("\t")[0]: row.split() for row in page.locator(".node .numbers tr").all_inner_texts()[:7]}
    assert accuracy["Up"][1:] == ["0.50", "m", "0.50", "m", "100%", "1.00", "honest"]
    assert accuracy["Heading"][-2:] == ["2.00", "overconfident"]
    page.locator("#slider").fill("0")
    page.click("#play")
    page.wait_for_selector("#play:text('Pause')")
    page.click("#node-tabs button:text('follow')")
