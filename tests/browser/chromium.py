"""Find Chromium and start it. As a script, this installs Debian's package if there is none."""

import os
import shutil
import subprocess
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

MISSING = (
    "Chromium was not found. Install it (on Debian: sudo apt-get install chromium), or set "
    "CHROMIUM to the path of Chromium or Chrome."
)


def find():
    if given := os.environ.get("CHROMIUM"):
        if not shutil.which(given):
            raise SystemExit(f"CHROMIUM is {given}, which is not a program.")
        return shutil.which(given)
    names = "chromium", "chromium-browser", "google-chrome", "google-chrome-stable"
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def started():
    if not (path := find()):
        raise SystemExit(MISSING)
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        browser = playwright.chromium.launch(executable_path=path, args=flags)
        yield browser
        browser.close()


if __name__ == "__main__":
    if not find() and shutil.which("apt-get") and os.geteuid() == 0:
        apt = ["apt-get", "-qq", "-o", "DPkg::Lock::Timeout=300", "-o", "Acquire::Retries=3"]
        packages = ["--no-install-recommends", "chromium", "fonts-liberation", "fonts-dejavu-core"]
        for command in (["update"], ["install", *packages]):
            subprocess.run([*apt, *command], env=os.environ | {"DEBIAN_FRONTEND": "noninteractive"})
    if not find():
        raise SystemExit(MISSING)
