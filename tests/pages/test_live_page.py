import pytest

from tests.pages.snapshots import closed_loop, crowded, starved, tracking

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=30_000)


def test_a_tracking_link_fits_each_screen(daemon, visit):
    page = visit(daemon.url)
    expect(page.locator("#headline")).to_have_text("Tracking follow")
    assert page.locator(".figures b").all_inner_texts() == ["33 m", "170.0°", "14×7°", "−21.5 dBm", "11.0 dB", "9.5 dB"]
    assert "10 Hz · RTK float · 14 satellites" in page.inner_text("#stages")
    assert "p99\xa00.9\xa0ms" in page.inner_text("#stages")
    for width, height in ((1280, 800), (360, 700), (800, 480)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.evaluate("byId('stages').getBoundingClientRect().bottom") <= 480
    assert page.locator("#taught").is_hidden() and page.locator(".lock").count() == 0


def test_the_closed_loop_is_shown_with_what_it_has_learned_and_names_stay_text(daemon, visit):
    daemon.snapshot = closed_loop(peer="<img src=x>")
    page = visit(daemon.url, 360, 700)
    expect(page.locator(".lock")).to_have_text("Locked · lost 2× · GNSS 4.2× worse than stated · 44 probes a second")
    expect(page.locator("#learned td")).to_have_text(
        ["Antenna", "left 3.0 ± 0.3° · up −1.5 ± 0.4° · roll 0.1 ± 2.9°", "Gain error", "−2.0 ± 0.6 dB"]
    )
    (beam,) = page.evaluate("status => sceneOf(status).cars[0].beams", daemon.snapshot)
    assert (beam["azimuth"], beam["probes"]) == (173, [-7, 7])
    assert page.evaluate("document.documentElement.scrollWidth") == 360 and page.locator("img").count() == 0

    for snapshot, headline, words in (
        (closed_loop("a", "searching", "searching", locked=False, snr_db=None), "Searching for a", "nothing"),
        (closed_loop("b", "blocked"), "The path to b is blocked", "The power makes up for it."),
        (closed_loop("c", "blocked", "blocked"), "The path to c is blocked", "The power cannot make up for it."),
        (closed_loop("d", "tracking", "feedback", listening=False), "Tracking d", "No readings, so poses alone steer"),
    ):
        daemon.snapshot = snapshot
        expect(page.locator("#headline")).to_have_text(headline)
        assert words in page.inner_text("main") and "good" not in page.get_attribute("#banner", "class")


def test_a_peer_across_the_date_line_is_drawn_beside_us(daemon, visit):
    own, peer = visit(daemon.url).evaluate("status => sceneOf(status).cars", tracking())
    assert (own["east"], peer["east"], peer["north"]) == pytest.approx((0, -33.396, 0), abs=0.01)


def test_names_stay_text(daemon, visit):
    daemon.snapshot = tracking(peer="<script>alert(1)</script>") | {"name": "<img src=x>"}
    page = visit(daemon.url)
    expect(page.locator("#headline")).to_have_text("Tracking <script>alert(1)</script>")
    assert "<script>alert(1)</script> is heard." in page.inner_text("#notices")
    assert page.locator("main script, img").count() == 0


def test_the_page_follows_the_daemon_and_owns_up_when_it_is_gone(daemon, visit):
    daemon.snapshot = starved()
    page = visit(daemon.url)
    expect(page.locator("#headline")).to_have_text("No pose")
    assert page.inner_text("#advice").startswith("can0 is down. No CAN frames arrive.")
    daemon.snapshot = tracking()
    expect(page.locator("#headline")).to_have_text("Tracking follow")
    assert visit.complaints == []

    page.context.set_offline(True)
    expect(page.locator("#headline")).to_have_text("The daemon does not answer")
    page.context.set_offline(False)
    expect(page.locator("#headline")).to_have_text("Tracking follow")
    visit.complaints[:] = [text for text in visit.complaints if "ERR_INTERNET_DISCONNECTED" not in text]


def test_what_was_sent_and_the_receivers_learned_sigma_are_shown(daemon, visit):
    daemon.snapshot = snapshot = closed_loop()
    snapshot["estimator"]["receiver"] = {"sd_m": [3.5, 4.0, 9.0], "stated_sd_m": [1.2, 1.2, 2.0], "troubles": []}
    page = visit(daemon.url)
    assert " ".join(page.inner_text(".sent").split()) == "So far: mean 17.0 dBm · peak 20.0 dBm · off target 1 s of 2 s"
    assert "σ 4.00 m learned · 1.20 m stated" in page.inner_text("#stages")


def test_among_twenty_peers_the_worst_link_comes_first_and_opens_on_demand(daemon, visit):
    daemon.snapshot = crowded()
    page = visit(daemon.url, 360, 700)
    expect(page.locator("#headline")).to_have_text("Giving way on the link to car3")
    assert page.locator("summary b").all_inner_texts() == ["car3", "car0", "car1", "car2", "car4"]
    assert all(words in page.inner_text("#others") for words in ("Not served by car7", "14 nodes", "keep 2 links"))
    page.click("summary")
    expect(page.locator(".sharing")).to_have_text("Channel 1 · interference adds 3.5 dB to the noise")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    daemon.snapshot = crowded() | {"beams": []}
    expect(page.locator("#headline")).to_have_text("Not served by car7")
