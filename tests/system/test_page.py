"""The page and the shared files, in headless Chromium."""

import os
import re
import signal

import pytest

from support.inprocess import random_file
from support.web import chromium, eventually, make_video, status_of, url_of

NAME = "<img src=x onerror=alert(1)>\"'&amp;<script>alert(2).bin"
PAINTED = """id => {
    const canvas = document.getElementById(id);
    return canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean);
}"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser):
    opened = browser.new_page()
    opened.troubles = []
    opened.on("dialog", lambda dialog: (opened.troubles.append(dialog.message), dialog.dismiss()))
    opened.on("pageerror", lambda error: opened.troubles.append(error))
    yield opened
    opened.close()


def test_the_page_follows_a_real_swarm_and_shows_its_name_as_text(page, peers, tmp_path):
    path = random_file(tmp_path / NAME, 4 << 20)
    swarm = peers.start("swarm", path, "--peers", 3, "--churn", 1, "--upload-limit", "1.5MB", "--http", 0)
    url, requested = url_of(swarm), []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(url)
    page.wait_for_selector("#time h2:text('Time left')")
    assert page.text_content("#name") == NAME
    assert page.locator("img, body script").count() == 0
    page.wait_for_selector("#phase:text('complete')")
    assert page.text_content("#progress b") == "100%"
    assert page.text_content("#members small") == "4 joined · 1 lost · 0 banned"
    recoded = re.fullmatch(r"receivers recoded (\d+)% of [\d,]+ packets", page.text_content("#up small"))
    assert 50 < int(recoded[1]) <= 100
    assert "killed" in page.text_content("#log .left")
    assert swarm.finish() == 0
    # The notice moves the charts down, away from a pointer that is already there.
    page.wait_for_selector("#notice:has-text('has finished and exited')")
    eventually(lambda: page.evaluate(PAINTED, "graph") and page.evaluate(PAINTED, "ranks"))
    page.hover("#ranks", position={"x": 100, "y": 5})
    page.wait_for_selector("#tip:has-text('sender, 100% of full rank')")
    assert page.text_content("#tip").startswith("source\n")
    assert not page.troubles
    assert all(each.startswith(url) for each in requested)


def test_a_shared_video_plays_and_a_shared_page_does_not_run(page, peers, tmp_path):
    (folder := tmp_path / NAME).mkdir()
    (folder / "page.html").write_text("<p>shared</p><script>alert(3)</script>")
    make_video(folder / "video.webm", "-c:v", "libvpx")
    url = url_of(peers.start("send", folder, "--http", 0, "--http-token", "open-sesame"))
    page.goto(url)
    page.wait_for_selector("#notice:has-text('needs its token')")
    page.goto(url + "?token=open-sesame")
    page.click("#browse")
    page.get_by_role("link", name=NAME).click()
    assert page.text_content("h1") == "/" + NAME
    shared = page.url.partition("?")[0] + "page.html"
    page.get_by_role("link", name="video.webm").click()
    page.wait_for_selector("video")
    eventually(lambda: page.evaluate("document.querySelector('video')?.readyState === 4"))
    page.press("video", "Space")  # the sandbox turns autoplay off
    eventually(lambda: page.evaluate("document.querySelector('video').currentTime > 0"))
    page.set_extra_http_headers({"Authorization": "Bearer open-sesame"})
    page.goto(shared)
    assert (page.text_content("p"), page.evaluate("origin")) == ("shared", "null")
    assert not page.troubles


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_on_a_terminal_the_page_of_a_swarm_stays_until_ctrl_c(peers, tmp_path):
    near, far = os.openpty()
    with open(near, "rb"), open(far, "wb") as terminal:
        path = random_file(tmp_path / "file", 1000)
        swarm = peers.start("swarm", path, "--peers", 1, "--http", 0, stdin=terminal, stderr=terminal)
        swarm.wait_for("waiting", lambda event: "Ctrl-C" in event["message"])
        status = status_of(url_of(swarm))
        assert [(each["name"], each["ranks"]) for each in status["peers"]] == [
            ("source", [100]),
            ("peer-1", [100]),
        ]
        assert len(status["links"]) == 1
        swarm.process.send_signal(signal.SIGINT)
        assert swarm.finish() == 0
    assert swarm.seen("complete")
