import json
import os
import shutil

import pytest

from tests.report.samples import HOLDS, write_log
from tests.sources import ROOT
from verified_rl import VerifiedRLError
from verified_rl.cli import main
from verified_rl.report.history import read_history
from verified_rl.report.page import render_page
from verified_rl.storage import append_record

NAMES = ("<script>document.title = 'ran'</script>", '../x" onload="{{ 7 * 7 }} $\\bad$ 安全')


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        assert not os.environ.get("CI"), ".ci/run must install Chromium"
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


def test_the_page_in_a_browser(browser, tmp_path):
    run = write_log(tmp_path / "run", NAMES)
    assert main(["report", str(run), "--pictures", "1"]) == 0
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["report.html", "run", "verifications.jsonl"]

    page = browser.new_page(offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto((run / "report.html").as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert complaints == []
    assert page.title() == "run: verification report"
    assert page.locator("script, [onload]").count() == 0
    assert tuple(page.locator("#rounds th bdi").all_inner_texts()) == NAMES
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5

    best = page.locator("#best").inner_text()
    assert "3,000 timesteps" in best
    assert "It has more specs proven: 1 against 0." in best
    assert page.locator("#best tr", has_text="the highest reward").locator(".violated").count() == 2

    assert page.locator("details").count() == 4
    assert not page.locator("#counterexample-0").is_visible()
    page.locator("#rounds a").first.click()
    assert page.locator("#counterexample-0 tbody tr").last.inner_text().split() == ["2", "2.5", "0.8"]
    assert page.locator("#counterexample-0").is_visible()

    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_log_of_the_first_format_still_makes_a_page():
    page = render_page("old", read_history(ROOT / "tests/formats/verifications-v1.jsonl"), pictures=0)
    assert "arrives" in page
    assert "No round of this log became the best checkpoint" in page


def test_a_resumed_run_keeps_its_rounds_apart(tmp_path):
    write_log(tmp_path, ("a", "b"))
    append_record(
        tmp_path / "verifications.jsonl", {"timesteps": 4000, "round": 5, "name": "c", **HOLDS.to_dict()}
    )
    rounds = read_history(tmp_path)
    assert [(each.timesteps, *each.results) for each in rounds[-2:]] == [(4000, "a", "b"), (4000, "c")]


def test_damaged_lines_cost_only_themselves(tmp_path):
    log = write_log(tmp_path) / "verifications.jsonl"
    with log.open("a") as file:
        file.write(json.dumps(HOLDS.to_dict()) + '\n{"timesteps": 5000, "na')
    with pytest.warns(UserWarning, match="1 of the lines .* needs its timesteps and name"):
        assert len(read_history(log)) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "log_path"), ("", "no verification yet"), ('{"version": 99}\n', "upgrade verified-rl")],
)
def test_what_is_no_run_is_refused(content, message, tmp_path):
    if content is not None:
        (tmp_path / "verifications.jsonl").write_text(content)
    with pytest.raises(VerifiedRLError, match=message):
        read_history(tmp_path)
