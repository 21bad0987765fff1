import base64
import contextlib
import html
import json
import re
import ssl
import subprocess
import urllib.error
import urllib.request
from urllib.parse import parse_qsl, urljoin

import pytest
from msgspec.structs import replace

from fogtrail.errors import InputError
from provisioning.fleet.enrolment import revoke
from provisioning.fleet.folder import Fleet
from tests.device_client.web.field import SITE_NAME, Field, write_site
from tests.needs import program
from trials.live.phone import trust
from trials.live.phone.files import page_files
from trials.live.phone.server import serve_phones
from trials.live.phone.settings import UnsuitableError, phone_application


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    folder = tmp_path_factory.mktemp("field")
    with contextlib.closing(Field(folder, write_site(folder, {"gate": 0}))) as field:
        yield field


def get(field, path, authorization=None):
    request = urllib.request.Request(field.origin + path)
    if authorization:
        request.add_header("Authorization", authorization)
    try:
        answer = urllib.request.urlopen(
            request, context=ssl.create_default_context(cadata=field.hub.authority_pem)
        )
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.read().decode()


def login(enrolment):
    link = dict(parse_qsl(enrolment.link.partition("#")[2]))
    return "Basic " + base64.b64encode(f"{link['device']}:{link['secret']}".encode()).decode()


def test_only_an_enrolled_device_learns_where_the_nodes_are(field):
    ada, bo = login(field.enrol("ada")), login(field.enrol("bo"))
    status, text = get(field, "/phone/site.json?app=counting", ada)
    assert (status, json.loads(text)["app"]["name"]) == (200, "counting")
    assert json.loads(text)["nodes"][0]["url"] == f"wss://127.0.0.1:{field.ports['gate'][2]}"
    revoke(Fleet.open(field.local.fleet.folder), ["bo"])
    for wrong in (None, bo, ada[:-8], "Basic é", "Basic /w==", "Bearer x"):
        status, text = get(field, "/phone/site.json", wrong)
        assert status == 403 and "wss:" not in text


def test_the_guide_shows_the_fingerprint_of_the_certificate_that_it_offers(field):
    command = [program("openssl"), "x509", "-inform", "der", "-noout", "-fingerprint", "-sha256"]
    said = subprocess.run(command, input=field.download_certificate(), capture_output=True, check=True).stdout
    pairs = said.decode().strip().partition("=")[2].split(":")
    _, page = get(field, "/")
    assert re.search(r'"fingerprint">([^<]*)', page)[1].split() == pairs
    assert trust.fingerprint(field.hub.authority_der).split() == pairs
    assert html.escape(SITE_NAME) in page and SITE_NAME not in page


def test_everything_that_the_page_needs_is_kept_for_use_offline():
    files = page_files()
    kept = json.loads(re.search(r"{.*}", files["/phone/release.js"].content.decode())[0])["paths"]
    needed = {
        urljoin(path, reference)
        for path in kept
        for reference in re.findall(r'(?:from |src=|href=)"([^"]+\.\w+)"', files[path].content.decode())
    }
    assert needed == set(kept) - {"/phone"}


def test_an_application_that_a_phone_cannot_run_is_refused_with_the_fix(field):
    assert phone_application(field.site, "").name == "steps"
    with pytest.raises(UnsuitableError, match=r"no sensor for `ecg`.*--app steps or counting"):
        phone_application(field.site, "ecg")
    with pytest.raises(UnsuitableError, match=r'Add apps = \["steps"\]'):
        phone_application(replace(field.site, applications={}), "")


def test_a_port_in_use_is_one_clear_error(field):
    with pytest.raises(InputError, match=f"port {field.port}: .*in use"):
        field.wait_for(serve_phones(field.hub, field.port))
