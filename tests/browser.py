"""A page as headless Chromium sees it."""

import json
import os
import shutil
import subprocess

import pytest

QUIET = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND",
)


def opened(page, scratch):
    """Its markup once loaded, the console's lines, and the addresses that it asked for."""
    browsers = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    browser = next(browsers, None) or pytest.skip("no Chromium on the PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    log = scratch / "network.json"
    options = (
        f"--user-data-dir={scratch / 'profile'}",
        f"--log-net-log={log}",
        "--enable-logging=stderr",
    )
    command = [browser, *QUIET, *["--no-sandbox"] * is_root, *options, "--dump-dom", page.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    events = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
    # The browser's own requests have no page that began them.
    asked = {e["url"] for e in events if "url" in e and e.get("initiator") in ("null", "file://")}
    return done.stdout, [line for line in done.stderr.splitlines() if "CONSOLE" in line], asked
