import errno
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from broker.telemetry import spool as spools
from broker.telemetry.spool import Spool, read_spool, spool_owner
from fogtrail.errors import InputError

ALL = 1 << 30


def entry(number, size=100):
    return f"{number:0{size}}".encode()


def filled(folder, count, budget=1 << 20):
    spool = Spool(folder, "node/a", budget)
    assert all(spool.append(entry(number)) for number in range(count))
    return spool


def used_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.spool"))


@given(st.lists(st.sampled_from(["append", "append", "append", "consume", "all", "restart"]), max_size=60))
def test_it_is_a_queue_across_restarts(tmp_path_factory, steps):
    folder, expected = tmp_path_factory.mktemp("spool"), []
    spool = Spool(folder, "node/a", 2400)
    for number, step in enumerate(steps):
        if step == "append" and spool.append(entry(number)):
            expected.append(entry(number))
        elif step == "consume":
            taken = spool.peek(250)
            assert taken == expected[:2]
            spool.consume(len(taken))
            del expected[:2]
        elif step == "all":
            spool.consume_all()
            expected.clear()
        elif step == "restart":
            spool.close()
            spool = Spool(folder, "node/a", 2400)
        assert spool.peek(ALL) == list(read_spool(folder)) == expected
        assert used_bytes(folder) <= 2400
    spool.close()


@pytest.mark.parametrize("tail", [b"", b"\0" * 4096, b"\xff" * 9])
@pytest.mark.parametrize("cut", [1, 50, 104])
def test_a_torn_tail_costs_only_its_own_entry(tmp_path, cut, tail):
    filled(tmp_path, 5).close()
    (segment,) = tmp_path.glob("*.spool")
    segment.write_bytes(segment.read_bytes()[:-cut] + tail)
    spool = Spool(tmp_path, "node/a", 1 << 20)
    spool.append(b"after the reboot")
    assert spool.peek(ALL) == [*map(entry, range(4)), b"after the reboot"]
    spool.consume(5)
    spool.close()
    assert used_bytes(tmp_path) == 0


def test_the_budget_holds_and_room_returns(tmp_path):
    spool = Spool(tmp_path, "node/a", 10_000)
    for _ in range(3):
        kept = sum(spool.append(entry(number)) for number in range(200))
        assert kept > 70
        assert spool.append(b"tally", urgent=True)
        assert used_bytes(tmp_path) <= 10_000
        spool.consume(kept + 1)
    spool.close()


def test_a_full_disk_keeps_the_order_and_recovers(tmp_path, monkeypatch):
    spool = filled(tmp_path, 2, budget=1600)
    real_open = Path.open

    def refuse(path, mode="r", **options):
        if "x" in mode:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_open(path, mode, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refuse)
        assert all(spool.append(entry(number)) for number in (2, 3, 4))
        assert spool.problem == "No space left on device"
        assert spool.peek(ALL) == [*map(entry, range(5))]
        spool.consume(3)
    spool.append(entry(5))
    assert spool.problem is None
    assert list(read_spool(tmp_path)) == [*map(entry, (3, 4, 5))]
    spool.close()


def test_it_syncs_seldom_and_only_what_is_still_owed(tmp_path, monkeypatch):
    syncs = []
    monkeypatch.setattr(spools.os, "fsync", syncs.append)
    spool = filled(tmp_path, 50)
    spool.sync_if_due()
    monkeypatch.setattr(spools, "SYNC_S", 0)
    spool.consume(50)
    spool.sync_if_due()
    assert not syncs
    spool.append(b"owed")
    spool.sync_if_due()
    assert len(syncs) == 1
    spool.close()


def test_a_spool_has_one_writer_one_owner_and_a_version(tmp_path):
    spool = filled(tmp_path, 1)
    with pytest.raises(InputError, match="another process"):
        Spool(tmp_path, "node/a", 1000)
    spool.close()
    assert spool_owner(tmp_path) == "node/a"
    with pytest.raises(InputError, match="holds the telemetry of node/a"):
        Spool(tmp_path, "node/b", 1000)
    (tmp_path / "0000000001.spool").write_bytes(b"fogtrail-spool 2 node/a\n")
    with pytest.raises(InputError, match="Upgrade"):
        list(read_spool(tmp_path))


@pytest.mark.fuzz
@given(
    st.sampled_from(["0000000001.spool", "cursor"]),
    st.integers(0, 600),
    st.binary(max_size=30),
    st.integers(0, 30),
)
def test_damage_never_invents_an_entry(tmp_path_factory, name, at, new, cut):
    folder = tmp_path_factory.mktemp("spool")
    spool = filled(folder, 5)
    spool.consume(1)
    spool.close()
    content = (folder / name).read_bytes()
    at %= len(content)
    (folder / name).write_bytes(content[:at] + new + content[at + cut :])
    try:
        found = list(read_spool(folder))
    except InputError:
        return
    assert found == sorted(set(found) & {*map(entry, range(5))})


def test_a_shortage_of_descriptors_skips_nothing(tmp_path, monkeypatch):
    spool = filled(tmp_path, 2)

    def refuse(*_):
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refuse)
        with pytest.raises(OSError, match="Too many"):
            spool.peek(ALL)
    assert len(spool.peek(ALL)) == 2
    spool.close()
