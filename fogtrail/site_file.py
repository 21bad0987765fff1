"""Reads, validates and writes site files."""

from itertools import pairwise
from pathlib import Path

import msgspec
import tomli_w
from msgspec.structs import replace

from fogtrail.application import Application, application_path, load_application
from fogtrail.crowds import with_crowds
from fogtrail.errors import InputError
from fogtrail.files.toml import Keys, TomlFile, suggestion
from fogtrail.geo import Point, distance_m
from fogtrail.network.radio import RadioModel
from fogtrail.site import FORMAT, Site, SiteFile
from fogtrail.site_network import check_site_network
from fogtrail.site_settings import Settings, apply_settings, show_value

# A point this far from a node, that would be beside it with its coordinates swapped, is a slip.
_FAR_M = 200_000
_NEAR_M = 20_000


def load_site(path: Path | str, settings: Settings | None = None) -> Site:
    """`settings` changes what the file says, by dotted paths such as `links.node_mbps`."""
    file = TomlFile(Path(path))
    if not settings:
        return _site_in(file)
    apply_settings(file.data, settings)
    try:
        return _site_in(file)
    except InputError as error:
        changes = ", ".join(f"{key} = {show_value(value)}" for key, value in settings.items())
        raise InputError(f"{error.place}, with {changes}", error.cause, error.fix) from None


def _site_in(file: TomlFile) -> Site:
    written = file.convert(SiteFile, FORMAT)
    _check_ids(file, written)
    _check_nodes(file, written)
    written = _with_radio(file, written)
    applications = _load_applications(file, written)
    site = Site(**msgspec.structs.asdict(written), path=file.path.absolute(), applications=applications)
    _check_walkers(file, site)
    _check_crowds(file, site)
    site = with_crowds(file, site)
    _check_faults(file, site)
    check_site_network(file, site)
    if site.timing.silence_s < 2 * site.timing.heartbeat_s:
        fix = "Make `silence_s` at least twice `heartbeat_s`."
        file.fail(("timing",), "one late heartbeat would count as a failure", fix)
    return site


def site_text(site: SiteFile) -> str:
    """The site as TOML, without the settings that are at their default."""
    written = SiteFile(**{name: getattr(site, name) for name in SiteFile.__struct_fields__})
    data = {"format": FORMAT, **msgspec.to_builtins(written)}
    lists = {key: data.pop(key, ()) for key in ("nodes", "walkers", "crowds", "faults")}
    entries = (f"\n[[{key}]]\n{tomli_w.dumps(entry)}" for key, values in lists.items() for entry in values)
    return tomli_w.dumps(data) + "".join(entries)


def _check_ids(file: TomlFile, site: SiteFile) -> None:
    # Ids become file and host names, which some systems compare without case.
    seen: dict[str, str] = {}
    ids = {"nodes": [node.id for node in site.nodes], "walkers": [walker.id for walker in site.walkers]}
    for section, names in ids.items():
        for index, name in enumerate(names):
            keys = (section, index, "id")
            file.check_id(keys, name)
            if first := seen.get(name.casefold()):
                file.fail(keys, f"duplicate id `{name}`, which {first} has too", "Rename one of them.")
            seen[name.casefold()] = f"{section}[{index}]"


def _check_nodes(file: TomlFile, site: SiteFile) -> None:
    if not any(node.level == 1 for node in site.nodes):
        file.fail(("nodes",), "no node is at level 1, so no walker could connect", "Give one `level = 1`.")
    for index, node in enumerate(site.nodes):
        _check_range(file, ("nodes", index), Point(node.lat, node.lon))
        if node.idle_w is not None and node.busy_w is not None and node.busy_w < node.idle_w:
            fix = "Give the whole power at full load, not what it adds to `idle_w`."
            file.fail(("nodes", index, "busy_w"), "it is below `idle_w`", fix)
    middle = _middle(site)
    for index, node in enumerate(site.nodes):
        _check_swap(file, ("nodes", index), Point(node.lat, node.lon), middle)


def _with_radio(file: TomlFile, site: SiteFile) -> SiteFile:
    """Checks `[radio]`, and gives its range to the level-1 nodes that state none, for clusters and policies."""
    if site.radio is None:
        return site
    keys, rates = ("radio", "rates"), site.radio.rates or ()
    for dbm, mbps in rates:
        if not -200 <= dbm <= 0 or mbps < 0:
            fix = "Put the dBm first, as in [-70, 20]."
            file.fail(keys, f"[{dbm:g}, {mbps:g}] is not a signal and a rate", fix)
    for (weak_dbm, slow), (dbm, mbps) in pairwise(rates):
        if dbm <= weak_dbm:
            file.fail(
                keys, f"{dbm:g} dBm follows {weak_dbm:g}", "Put the weakest signal first, and each once."
            )
        if mbps < slow:
            file.fail(
                keys, f"the rate falls as the signal rises to {dbm:g} dBm", "Fix that row, or remove it."
            )
    if rates and not rates[-1][1]:
        file.fail(keys, "no signal gives a link", "Add a rate above 0 Mbit/s.")
    model = RadioModel(site.radio)
    if model.reference_dbm < model.edge_dbm:
        cause = f"there is no link even at 1 m, since `rates` begins at {model.edge_dbm:g} dBm"
        file.fail(("radio", "reference_dbm"), cause, "Give the signal at 1 m, such as -30.")
    range_m = float(round(model.range_m))
    nodes = (replace(n, range_m=range_m) if n.level == 1 and n.range_m is None else n for n in site.nodes)
    return replace(site, nodes=tuple(nodes))


def _middle(site: SiteFile) -> Point:
    """The node of median latitude, which stands among the majority whatever a few slips say."""
    node = sorted(site.nodes, key=lambda node: node.lat)[(len(site.nodes) - 1) // 2]
    return Point(node.lat, node.lon)


def _check_range(file: TomlFile, keys: Keys, point: Point) -> None:
    if abs(point.lat) > 90:
        fix = "`lat` and `lon` look swapped: exchange them." if abs(point.lon) <= 90 else "Use degrees."
        file.fail((*keys, "lat"), f"the latitude {point.lat} is not between -90 and 90", fix)
    if abs(point.lon) > 180:
        file.fail((*keys, "lon"), f"the longitude {point.lon} is not between -180 and 180", "Use degrees.")


def _check_swap(file: TomlFile, keys: Keys, point: Point, middle: Point) -> None:
    away_m = distance_m(point, middle)
    if away_m > _FAR_M and distance_m(Point(point.lon, point.lat), middle) < _NEAR_M:
        cause = f"it is {away_m / 1000:.0f} km from the other nodes"
        file.fail((*keys, "lat"), cause, "`lat` and `lon` look swapped, here or there: exchange them.")


def _load_applications(file: TomlFile, site: SiteFile) -> dict[str, Application]:
    references: list[tuple[Keys, str]] = [(("apps", index), app) for index, app in enumerate(site.apps)]
    references += [(("walkers", index, "app"), walker.app) for index, walker in enumerate(site.walkers)]
    references += [(("crowds", index, "app"), crowd.app) for index, crowd in enumerate(site.crowds)]
    loaded: dict[str, Application] = {}
    levels = {node.level for node in site.nodes}
    for keys, reference in references:
        if reference in loaded:
            continue
        try:
            application_path(reference, file.path.parent)
        except InputError as error:
            file.fail(keys, f"{error.place} {error.cause}", error.fix)
        app = load_application(reference, file.path.parent)
        for other in loaded.values():
            if other.name == app.name and not other.path.samefile(app.path):
                file.fail(keys, f"{other.path} is named `{app.name}` too", "Change `name` in one of them.")
        for name, module in app.modules.items():
            if isinstance(module.pin, int) and module.pin not in levels:
                cause = f"module `{name}` is pinned to level {module.pin}, which has no node"
                file.fail(keys, cause, "Add such a node, or change `pin`.")
        loaded[reference] = app
    return loaded


def _check_walkers(file: TomlFile, site: Site) -> None:
    middle = _middle(site)
    for index, walker in enumerate(site.walkers):
        keys = ("walkers", index)
        given = [key for key in ("track", "gpsd", "owntracks", "lat") if getattr(walker, key) is not None]
        if len(given) > 1:
            file.fail(keys, f"`{given[0]}` and `{given[1]}` both give its position", "Keep one.")
        if (walker.lat is None) != (walker.lon is None):
            file.fail(keys, "it has only one of `lat` and `lon`", "Give both.")
        if walker.lat is not None and walker.lon is not None:
            _check_range(file, keys, Point(walker.lat, walker.lon))
            _check_swap(file, keys, Point(walker.lat, walker.lon), middle)
        for key in ("user", "origin"):
            if getattr(walker, key) is not None and walker.track is None:
                file.fail(
                    (*keys, key), f"`{key}` has no effect without `track`", "Add a track, or remove it."
                )
        if walker.origin is not None:
            _check_range(file, (*keys, "origin"), Point(*walker.origin))
        if walker.end_s is not None and walker.end_s <= walker.start_s:
            file.fail((*keys, "end_s"), "it leaves before it has come", "Make `end_s` later than `start_s`.")
        if walker.speed_mps[0] > walker.speed_mps[1]:
            file.fail((*keys, "speed_mps"), "the speeds are out of order", "Put the slower first.")
        for key in ("track", "input", "link_trace"):
            reference = getattr(walker, key)
            if reference is not None and not site.resolve(reference).is_file():
                fix = "Give a path relative to the site file."
                file.fail((*keys, key), f"there is no file {site.resolve(reference)}", fix)


def _check_crowds(file: TomlFile, site: Site) -> None:
    for index, crowd in enumerate(site.crowds):
        if crowd.origin is not None:
            _check_range(file, ("crowds", index, "origin"), Point(*crowd.origin))
            _check_swap(file, ("crowds", index, "origin"), Point(*crowd.origin), _middle(site))
        if crowd.speed_mps[0] > crowd.speed_mps[1]:
            file.fail(("crowds", index, "speed_mps"), "the speeds are out of order", "Put the slower first.")


def _check_faults(file: TomlFile, site: Site) -> None:
    nodes = list(site.node)
    modules = sorted({name for app in site.catalogue.values() for name in app.modules})
    for index, fault in enumerate(site.faults):
        keys = ("faults", index)
        ends = nodes + [walker.id for walker in site.walkers] if fault.kind.endswith("-link") else nodes
        if fault.target is None and fault.kind != "fail-migrations":
            file.fail(keys, f"`{fault.kind}` has no `target`", "Add `target` with a node's id.")
        for key, known in (("target", ends), ("peer", ends), ("module", modules)):
            value = getattr(fault, key)
            if value is not None and value not in known:
                file.fail((*keys, key), f"`{fault.kind}` cannot act on `{value}`", suggestion(value, known))
        if fault.kind == "degrade-link" and not (fault.delay_ms or fault.loss):
            file.fail(keys, "it degrades nothing", "Add `delay_ms` or `loss`.")
