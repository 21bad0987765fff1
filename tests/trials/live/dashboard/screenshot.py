"""Takes docs/images/dashboard.png from a real demo, on a quiet machine with Debian's fonts-liberation.

python -m tests.trials.live.dashboard.screenshot [OPTIONS OF THE DEMO]
"""

import io
import os
import re
import sys
import tempfile
from pathlib import Path

from PIL import Image

from tests.device_client.web.chromium import chromium
from tests.needs import until
from tests.trials.live.dashboard.rig import probe, started

PICTURE = Path(__file__).parents[4] / "docs/images/dashboard.png"
MOST_BYTES = 250_000
# Debian's default font is much wider than those that most people's browsers use.
FONTS = """<fontconfig>
<dir>/usr/share/fonts/truetype/liberation</dir><dir>/usr/share/fonts/truetype/liberation2</dir>
<cachedir prefix="xdg">fontconfig</cachedir>
<match><edit name="family" mode="append"><string>Liberation Sans</string></edit></match>
<match target="font"><edit name="rgba"><const>none</const></edit></match>
</fontconfig>"""
# A module is on its way between two nodes, the charts have filled, and the walkers are apart.
MOMENT = """() => {
  const [minutes, seconds] = (document.querySelector(".clock")?.textContent ?? "0:0").split(/[: ]/).map(Number);
  return 60 * minutes + seconds >= 46 && document.querySelector(".move rect");
}"""


def take(folder, options):
    log = folder / "log"
    (folder / "fonts.conf").write_text(FONTS)
    os.environ["FONTCONFIG_FILE"] = str(folder / "fonts.conf")
    arguments = ["demo", "--out", folder / "demo-1", "--seconds", 90, *options]
    with chromium(folder) as browser, log.open("w") as errors, started(*arguments, stderr=errors) as demo:
        url = until(lambda: re.search(r"dashboard: (\S+)\n", log.read_text()), 300)[1]
        with probe(browser, url, {"width": 1440, "height": 860}) as page:
            page.wait_for_function(MOMENT, polling=200, timeout=300_000)
            picture = page.screenshot(timeout=120_000)
        demo.terminate()
        demo.wait(300)
    # A palette keeps it small.
    Image.open(io.BytesIO(picture)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, 3).save(
        PICTURE, optimize=True
    )
    assert PICTURE.stat().st_size < MOST_BYTES


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        take(Path(scratch), sys.argv[1:])
