"""Make the README's picture: the first screen of the report on the battery example.

    ./in-venv python runs/report_picture.py

Needs chromium on the PATH.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "report.png"
COMMANDS = (
    "generate battery batteries --scenarios 20",
    "solve batteries --policy adaptive --alpha 0.9 --discount-rate 8% --wait 2029:2 --gap-amount 5000000 --out plan",
    "report batteries plan --currency € --baselines",
)
FIRST_SCREEN = "<style>main > :not(#decision) { display: none } main { padding: 28px 36px 20px }</style>"


def photograph(report: Path) -> None:
    chromium = shutil.which("chromium") or sys.exit("This needs chromium on the PATH.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1200, "height": 800}, device_scale_factor=1.5)
        page.set_content(report.read_text(encoding="utf-8") + FIRST_SCREEN)
        page.locator("main").screenshot(path=PICTURE)
    print(f"Wrote {PICTURE}")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        for command in COMMANDS:
            subprocess.run([sys.executable, "-m", "clscn_decomp", *command.split()], cwd=folder, check=True)
        photograph(Path(folder, "plan", "report.html"))
