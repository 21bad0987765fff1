"""A program written against the release must find every name, member and argument that it used."""

import json
import subprocess
import sys

import pytest

from tests.released.checkout import RELEASE, V1
from tests.released.describing import public_members

MEMBERS = json.loads((V1 / "release/members.json").read_text())


def accepts_every_call(today, released):
    """Each is a list of parameters, as `public_members` writes them."""

    def positional(parameters):
        return [each.rstrip("=") for each in parameters if not each.startswith("*")]

    def names(parameters, *, required=False):
        return {each.strip("*=") for each in parameters if not (required and each.endswith("="))}

    return (
        positional(today)[: len(positional(released))] == positional(released)
        and names(released) <= names(today)
        and names(today, required=True) <= names(released, required=True)
    )


@pytest.mark.parametrize("reference", MEMBERS)
def test_a_released_name_has_all_its_members_and_arguments(reference):
    today = public_members(reference)
    assert MEMBERS[reference].keys() - today.keys() == set()
    for member, parameters in MEMBERS[reference].items():
        if parameters is not None:
            assert today[member] is not None, member
            assert accepts_every_call(today[member].split(), parameters.split()), (member, today[member])


@pytest.mark.parametrize("today", ["b a c=", "a b c", "a b", "a b *c=", "a b c= d", "a x c="])
def test_a_change_that_breaks_a_call_is_noticed(today):
    assert not accepts_every_call(today.split(), ["a", "b", "c="])


@pytest.mark.parametrize("program", RELEASE["programs"])
def test_a_released_program_still_starts(program):
    done = subprocess.run([sys.executable, "-m", program, "--help"], capture_output=True, text=True)
    assert (done.returncode, "usage" in done.stdout.lower()) == (0, True), done.stderr
