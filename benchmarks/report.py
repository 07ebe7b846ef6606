"""Time the report on the insurer example, give its size, and photograph its top for the README.

python -m benchmarks.report [PICTURE]

Each run is the whole command, in a new process. The picture needs Chromium on PATH.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"
REPEATS = 3
WIDTH = 960
COLOURS = 64  # Enough for text and flat panels, and a third of the bytes.


def seconds_of(folder: Path, *arguments: str) -> float:
    """The time that a robustq command takes, with compiled code kept in `folder` by default."""
    environment = {"ROBUSTQ_CACHE_DIR": str(folder / "cache"), **os.environ}
    start = time.perf_counter()
    command = [sys.executable, "-m", "robustq", *arguments]
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def photograph(page: Path, picture: Path) -> None:
    """Save the page from its top to the end of the table of limits."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": WIDTH, "height": 1200})
        tab.goto(page.as_uri())
        bottom = tab.evaluate("document.getElementById('limits').getBoundingClientRect().bottom")
        tab.screenshot(path=picture, clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 6})
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    small.save(picture, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the report, and photograph it.")
    parser.add_argument("picture", nargs="?", type=Path, default=PICTURE)
    picture = parser.parse_args().picture
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        problem, page = folder / "insurer.toml", folder / "report.html"
        seconds_of(folder, "init", "--example", "insurer", str(problem))
        command = ("report", str(problem), "--out", str(page))
        print(f"first run: {seconds_of(folder, *command):.0f} s", flush=True)
        later = statistics.median(seconds_of(folder, *command) for _ in range(REPEATS))
        print(f"with the code compiled: {later:.1f} s, the median of {REPEATS}")
        print(f"size: {page.stat().st_size / 1e6:.2f} MB")
        photograph(page, picture)


if __name__ == "__main__":
    main()
