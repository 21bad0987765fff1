"""Debian's Firefox and WebKit, through WebDriver, kept to loopback. `make browsers` uses them."""

import contextlib
import json
import os
import shutil
import subprocess
from pathlib import Path
from unittest import mock

from tests.needs import need, program

BROWSER = os.environ.get("PAGE_BROWSER", "chromium")
# Whatever is not for loopback goes to a port where nothing listens, with no name looked up.
_NOWHERE = "127.0.0.1:9"
# By the page's own `eval`, since Firefox's driver has a realm of its own, whose arrays are not the page's.
_EVALUATE = """const [script, done] = arguments;
window.eval(script).then((value) => [value ?? null], (error) => [null, `${error} ${error.stack}`])
  .then((outcome) => done(JSON.stringify(outcome)));"""
_CALL = "(async (found, given) => (typeof found === 'function' ? found(given) : found))(({}), {})"


class DrivenPage:
    """A browser's page, with the calls of Playwright's that the tests of the page's parts use."""

    def __init__(self, driver):
        self.driver = driver
        driver.set_script_timeout(120)

    def goto(self, url):
        self.driver.get(url)

    def evaluate(self, script, given=None):
        call = _CALL.format(script, json.dumps(given))
        value, *error = json.loads(self.driver.execute_async_script(_EVALUATE, call))
        assert not error, error[0]
        return value


@contextlib.contextmanager
def driven_page(name, home, place=None):
    """It accepts any certificate. `place` is where Firefox's own geolocation says that it is."""
    with (
        mock.patch.dict(os.environ, SE_OFFLINE="true", SE_AVOID_STATS="true"),
        contextlib.ExitStack() as stack,
    ):
        environment = {**os.environ, "HOME": str(home), "XDG_RUNTIME_DIR": str(home)}
        driver = _firefox(environment, place) if name == "firefox" else _webkit(environment, stack)
        stack.callback(driver.quit)
        yield DrivenPage(driver)


def _firefox(environment, place):
    from selenium import webdriver

    options = webdriver.FirefoxOptions()
    options.binary_location, options.accept_insecure_certs = program("firefox-esr"), True
    options.add_argument("-headless")
    host, port = _NOWHERE.split(":")
    preferences = {"network.proxy.type": 1, "network.proxy.failover_direct": False, "network.trr.mode": 5}
    preferences |= {"network.proxy.allow_bypass": False, "network.dns.disablePrefetch": True}
    preferences |= {
        "network.connectivity-service.enabled": False,
        "network.captive-portal-service.enabled": False,
    }
    for scheme in ("http", "ssl"):
        preferences |= {f"network.proxy.{scheme}": host, f"network.proxy.{scheme}_port": int(port)}
    # As the page tells a walker to. Debian's Mosquitto offers HTTP/2, but cannot serve WebSockets over it.
    preferences |= {"network.http.http2.websockets": False}
    if place:
        found = json.dumps({"location": {"lat": place.lat, "lng": place.lon}, "accuracy": 6})
        preferences |= {
            "geo.provider.network.url": f"data:application/json,{found}",
            "geo.provider.testing": True,
        }
        preferences |= {"geo.prompt.testing": True, "geo.prompt.testing.allow": True}
    for name, value in preferences.items():
        options.set_preference(name, value)
    return webdriver.Firefox(options, webdriver.FirefoxService(_geckodriver(), env=environment))


def _geckodriver():
    """Debian has none, so it comes from conda-forge unless it is installed."""
    folder = Path.home() / ".cache/fogtrail-browsers"
    if not (found := shutil.which("geckodriver", path=f"{os.environ['PATH']}:{folder / 'bin'}")):
        need(shutil.which("micromamba"), "geckodriver, or micromamba to fetch it")
        subprocess.run(
            ["micromamba", "create", "-qy", "-p", folder, "-c", "conda-forge", "geckodriver"], check=True
        )
    return found or str(folder / "bin/geckodriver")


def _webkit(environment, stack):
    from selenium import webdriver

    command = [program("Xvfb"), "-displayfd", "1", "-nolisten", "tcp"]
    screen = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(screen.terminate)
    environment |= {"DISPLAY": f":{screen.stdout.readline().strip()}", "no_proxy": "127.0.0.1,localhost"}
    environment |= dict.fromkeys(("http_proxy", "https_proxy"), f"http://{_NOWHERE}")
    options = webdriver.WebKitGTKOptions()
    options.accept_insecure_certs = True
    service = webdriver.WebKitGTKService(program("WebKitWebDriver"), env=environment)
    return webdriver.WebKitGTK(options=options, service=service)
