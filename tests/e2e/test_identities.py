"""Two with one id, and a clock that has gone back: each works, or names its real cause."""

import asyncio
import contextlib
import time

import pytest

from broker.loop import until as until_on_loop
from broker.mqtt.connection import ID_IN_USE
from broker.mqtt.directory import Directory
from broker.mqtt.pool import ConnectionPool
from broker.server.private_broker import PrivateBroker
from fogtrail.site_file import load_site
from tests.e2e.runs import Command
from tests.e2e.sites import node, standing, write_site
from tests.needs import until


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Its site, the broker, and a running daemon."""
    folder = tmp_path_factory.mktemp("street")
    site = write_site(folder, [node("gate")], [standing("ada"), standing("bo")])
    with PrivateBroker(folder / "broker.log") as broker, start_node(site, broker, folder) as daemon:
        daemon.hear("gate is up")
        yield site, broker, daemon


def start_node(site, broker, folder):
    options = ["--broker", broker.url, "--runtime", "process", "--state", folder / "gate"]
    return Command(folder / "gate.log", "node", site, "--id", "gate", *options)


def start_walker(street, name, state, *options):
    site, broker, _ = street
    options = ["--id", name, "--broker", broker.url, "--state", state, "--patience-s", 60, *options]
    return Command(state.with_suffix(".log"), "device", site, *options)


def test_a_second_daemon_for_a_node_refuses_to_start_and_disturbs_nobody(street, tmp_path):
    site, broker, first = street
    with start_node(site, broker, tmp_path) as second:
        assert "another daemon is already running as this node" in second.end(2).said
    assert first.process.poll() is None
    assert "cannot be reached" not in first.said


def test_of_two_walkers_with_one_id_the_earlier_ends_and_says_why(street, tmp_path):
    with start_walker(street, "ada", tmp_path / "earlier") as earlier:
        until(lambda: earlier.printed)
        with start_walker(street, "ada", tmp_path / "later", "--seconds", 600) as later:
            assert "another walker with this id" in earlier.end(1).said.splitlines()[-1]
            seen = len(later.printed)
            until(lambda: len(later.printed) > seen)


def test_a_walker_whose_clock_is_an_hour_behind_its_last_walk_still_walks(street, tmp_path):
    (tmp_path / "first").mkdir()
    (tmp_path / "first/session").write_text(str(round((time.time() + 3600) * 1000)))
    printed = []
    for state in ("first", "new"):
        with start_walker(street, "bo", tmp_path / state, "--seconds", 0.2) as walker:
            printed.append(walker.end().printed)
    assert "clock that is behind" in walker.said
    assert printed[0] == printed[1] != ""


def test_two_parties_with_one_id_at_a_neighbours_broker_both_name_the_cause(street):
    site, broker, _ = street

    async def contend():
        with contextlib.ExitStack() as stack:
            pools = [ConnectionPool(Directory(load_site(site), broker.url), "pond", {}, print) for _ in "ab"]
            for pool in pools:
                stack.callback(pool.close)
                pool.port("gate")
            named = {broker.url: ID_IN_USE}
            return await until_on_loop(lambda: all(pool.problems == named for pool in pools), 60)

    assert asyncio.run(contend())
