"""Debian's Chromium, kept to loopback."""

import contextlib
import os
import subprocess

from playwright.sync_api import sync_playwright

from tests.needs import program


@contextlib.contextmanager
def chromium(home, authority_der=None, flags=()):
    """It trusts `authority_der` as a phone would: from its user's own store, with the name constraints."""
    if authority_der:
        store = home / ".pki" / "nssdb"
        store.mkdir(parents=True)
        certutil = [program("certutil"), "-d", f"sql:{store}"]
        subprocess.run([*certutil, "-N", "--empty-password"], check=True)
        subprocess.run([*certutil, "-A", "-n", "site", "-t", "C,,"], input=authority_der, check=True)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program("chromium"),
            env={**os.environ, "HOME": str(home)},
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost", *flags],
        )
