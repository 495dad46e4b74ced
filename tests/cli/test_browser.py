"""The report as a real browser shows it."""

import html
import json
import re
import shutil
import subprocess

import pytest

import jaxqo as jq
from jaxqo.cli.main import main
from tests.models import small

BROWSER = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
# The report forbids scripts, so a second page frames it and measures it.
PROBE = """<!doctype html><body><iframe src="report.html" width="%d" height="800"></iframe><script>
onload = () => {
  const page = frames[0].document, root = page.documentElement;
  document.body.textContent = JSON.stringify({
    drawn: [...page.images].map(image => image.naturalWidth > 0),
    captions: [...page.querySelectorAll("figcaption")].map(caption => caption.innerText),
    text: page.body.innerText,
    injected: page.querySelectorAll("b, script").length,
    overflow: root.scrollWidth - root.clientWidth,
  });
};
</script>"""


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs chromium or google-chrome")
@pytest.mark.parametrize("width", [380, 1300])
def test_the_report_in_a_browser(tmp_path, monkeypatch, width):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jq.save("<b>model.mat", small())
    assert not main(
        ["reduce", "<b>model.mat", "--order", "3", "--hz", "0.1", "0.3", "--report", "report.html"]
    )
    (tmp_path / "probe.html").write_text(PROBE % width)
    flags = ["--headless", "--allow-file-access-from-files", "--disable-background-networking"]
    flags += ["--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}"]  # CI may run as root.
    page = subprocess.run(
        [BROWSER, *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", page, re.S)[1]))
    assert len(seen["drawn"]) >= 5 and all(seen["drawn"])
    assert {"Error against order", "Poles"} <= set(seen["captions"])
    assert "<b>model.mat" in seen["text"] and not seen["injected"]
    assert "output 2" in seen["text"] and "from 0.1 to 0.3 Hz" in seen["text"]
    assert seen["overflow"] <= 0
