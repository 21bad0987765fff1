"""Erases one participant from a trial's folder. It can be interrupted, and run again."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
from msgspec.structs import replace

from fogtrail.errors import InputError
from fogtrail.files.stored import replace_file
from fogtrail.files.toml import suggestion
from fogtrail.protocol import topics
from fogtrail.protocol.records import Event, NodeStatus
from fogtrail.site import Site
from fogtrail.site_file import site_text
from trials.results.store import schema
from trials.results.store.privacy import NameReplacer, in_text, participants
from trials.results.store.reader import Trial
from trials.results.store.writer import TrialWriter

ERASED = "[erased]"
# What is made from the tables, and is removed so that it can be made again.
_DERIVED = ("report.html", "figures")
# The operator's code, and other people's walks.
_PERSONAL = ("tracks", "inputs", "links")
_COPIED = ("apps", "policy", *_PERSONAL)


@dataclass
class Erasure:
    rows: int = 0
    files: list[Path] = field(default_factory=list)
    # Files that name the participant, or that they share with another, and were left for a person to judge.
    left: list[Path] = field(default_factory=list)


def erase(folder: Path, device: str) -> Erasure:
    with Trial(folder) as trial:
        people, site = participants(trial), trial.site
        if device not in people and trial.facts.digest(device) not in trial.facts.erased:
            fix = suggestion(device, sorted(people)[:50]) if people else "Check the folder."
            raise InputError(folder, f"has no participant `{device}`", fix)
    spellings = [device, *filter(None, [people.get(device)])]
    names = NameReplacer(dict.fromkeys([*site.node, *people]) | dict.fromkeys(spellings, ERASED))
    done = Erasure()
    writer = TrialWriter(folder)
    try:
        for name in _DERIVED:
            _remove(folder / name)
        done.rows = _erase_rows(writer, device, names)
        _erase_files(folder, names, [spelling.casefold() for spelling in spellings], done)
        # Last, as only the site knows the label, which a second attempt would need.
        _erase_walker(folder, site, device, done)
    finally:
        writer.close()
    return done


def _erase_rows(writer: TrialWriter, device: str, names: NameReplacer) -> int:
    database, facts = writer.database, writer.facts
    database.execute("PRAGMA secure_delete = ON")
    rows = database.execute("DELETE FROM records WHERE device = ?", [device]).rowcount
    for runs, size in database.execute("SELECT runs, length(rows) FROM blocks WHERE device = ?", [device]):
        rows += size // (schema.RUN if runs else schema.TASK).itemsize
    database.execute("DELETE FROM blocks WHERE device = ?", [device])
    database.execute("DELETE FROM streams WHERE source = ?", [topics.device(device)])
    for kind, fields in ((Event, ("text", "data", "node")), (NodeStatus, ("link_rtt_ms",))):
        decode, changes = msgspec.msgpack.Decoder(kind).decode, []
        query = "SELECT id, body FROM records WHERE kind = ?"
        for number, body in database.execute(query, [kind.stored_kind()]):
            record = decode(body)
            redacted = replace(
                record, **{name: in_text(getattr(record, name), names.replace) for name in fields}
            )
            if redacted != record:
                changes.append((msgspec.msgpack.encode(redacted), number))
        database.executemany("UPDATE records SET body = ? WHERE id = ?", changes)
    facts.apps.pop(device, None)
    facts.setup = replace(facts.setup, details=in_text(facts.setup.details, names.replace))
    facts.erased = sorted({*facts.erased, facts.digest(device)})
    writer.commit()
    # Freed pages and the write-ahead log would still hold the old rows.
    database.execute("VACUUM")
    if database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        raise InputError(
            writer.folder, "is being read, which keeps old rows alive", "Close it and erase again."
        )
    return rows


def _erase_files(folder: Path, names: NameReplacer, spellings: list[str], done: Erasure) -> None:
    def mentions(text: str) -> bool:
        return any(spelling in text.casefold() for spelling in spellings) and names.replace(text) != text

    ours = {
        schema.SITE_FILE,
        schema.SUMMARY_FILE,
        *(schema.TABLES_FILE + end for end in ("", "-wal", "-shm")),
    }
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if path.is_symlink() or not path.is_file() or relative.parts[0] in _COPIED or str(relative) in ours:
            continue
        if relative.parts[0] != "logs":
            with path.open(errors="replace") as file:
                done.left += [path] * (mentions(str(relative)) or any(map(mentions, file)))
        elif any(mentions(part.removesuffix(".log")) for part in relative.parts[1:]):
            path.unlink()
            done.files.append(path)
        else:
            lines = path.read_bytes().splitlines(keepends=True)
            kept = [line for line in lines if not mentions(line.decode(errors="replace"))]
            if len(kept) < len(lines):
                replace_file(path, b"".join(kept))
    for path in sorted((folder / "logs").rglob("*"), reverse=True):
        if path.is_dir() and not path.is_symlink() and not any(path.iterdir()):
            path.rmdir()


def _erase_walker(folder: Path, site: Site, device: str, done: Erasure) -> None:
    others = tuple(walker for walker in site.walkers if walker.id != device)
    for walker in (walker for walker in site.walkers if walker.id == device):
        apps = (
            (*site.apps, walker.app)
            if walker.app not in (*site.apps, *(w.app for w in others))
            else site.apps
        )
        faults = tuple(fault for fault in site.faults if device not in (fault.target, fault.peer))
        text = site_text(replace(site, walkers=others, apps=apps, faults=faults))
        replace_file(folder / schema.SITE_FILE, text.encode())
        for reference in filter(None, (walker.track, walker.input, walker.link_trace)):
            path = site.resolve(reference).resolve()
            shared = any(reference in (other.track, other.input, other.link_trace) for other in others)
            # An edited site file must not make us delete anything beyond the trial's own copies.
            if shared or path.parent.parent not in [folder.resolve() / name for name in _PERSONAL]:
                done.left.append(path)
            else:
                _remove(path.parent)
                done.files.append(path)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
