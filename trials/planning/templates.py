"""The files of a new site, by their names, and how to write them without harming any that exist."""

from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from device_client.positions.selection import track_walk
from fogtrail.errors import InputError
from fogtrail.files.text import read_bytes
from fogtrail.site import Links, Node, Radio, SiteFile, Walker
from fogtrail.site_file import site_text
from fogtrail.tracks.track import LIMIT_MIB
from trials.planning.layout import MOST_PROPOSED, most_nodes_along, nodes_along, with_hierarchy

SITE = "site.toml"
_STARTER = Path(__file__).parent / "starter"
# A new site's track is sped up to take about this long.
_REHEARSAL_S = 60
# A proposed node serves this far under the radio model, where its median rate is still 3 Mbit/s.
_RADIO_RANGE_M = 80.0
# The nodes are cabled. Within a disc, a walker gets what the preset `wifi-5` gives at 25 to 50 m.
_CABLED = Links(node_mbps=1000)
WIFI_DISCS = Links(device_up_mbps=20, device_down_mbps=20, node_mbps=1000)
CABLE_REMARK = "Gigabit Ethernet links the nodes. For Wi-Fi, give each `backhaul_mbps = 77` or less."
DISC_REMARK = "Walkers get a fixed Wi-Fi rate in each node's range. With [radio], it follows the signal."

Files = dict[str, bytes]


def starter_files() -> Files:
    # The module's file ends in .txt here so that it is not taken for part of this package.
    return {path.name.removesuffix(".txt"): path.read_bytes() for path in sorted(_STARTER.iterdir())}


def site_files(site: SiteFile, *remarks: str) -> Files:
    comments = "".join(f"# {remark}\n" for remark in remarks)
    return {SITE: (comments + site_text(site)).encode()}


def route_files(route: Path, name: str, app: str, nodes: Sequence[Node], range_m: float | None) -> Files:
    """A site with a copy of the track and a walker on it. Without `nodes`, it proposes some.

    Given neither nodes nor their range, the site has the radio model in place of discs.
    """
    has_radio = not nodes and range_m is None
    range_m = range_m or _RADIO_RANGE_M
    walk = track_walk(route, Walker("w1").pace_mps)
    waypoints = walk.waypoints(walk.duration_s)
    if not nodes and (needed := most_nodes_along(waypoints, range_m)) > MOST_PROPOSED:
        cause = f"would take up to {needed:,} nodes, and the limit is {MOST_PROPOSED:,}"
        raise InputError(route, cause, "Use a shorter track, or a larger --range-m.")
    walker = Walker("w1", app, track=route.name, speedup=float(max(1, round(walk.duration_s / _REHEARSAL_S))))
    placed = tuple(nodes or with_hierarchy(nodes_along(waypoints, range_m)))
    remarks = [
        CABLE_REMARK,
        "`speedup` shortens the walk for a rehearsal. Remove it for the track's own pace.",
    ]
    if not nodes:
        remarks.insert(0, "These nodes cover the track. Move them to where there is power, then check again.")
    site = SiteFile(name=name, links=WIFI_DISCS, nodes=placed, walkers=(walker,))
    if has_radio:
        placed = tuple(replace(node, range_m=None) for node in placed)
        site = replace(site, links=_CABLED, radio=Radio(), nodes=placed)
        remarks.append("[radio] with no keys is outdoor Wi-Fi at 5 GHz. `fogtrail survey` fits your own.")
    files = site_files(site, *remarks, *[DISC_REMARK] * (not has_radio))
    return {route.name: read_bytes(route, LIMIT_MIB)} | files


def write_new(folder: Path, files: Files) -> list[Path]:
    """Writes nothing if any file is in the way. One that already has the same content is not."""
    new: list[Path] = []
    try:
        for name, content in files.items():
            path = folder / name
            if not (path.exists() or path.is_symlink()):
                new.append(path)
            elif name == SITE or not path.is_file() or path.read_bytes() != content:
                raise InputError(path, "already exists", "Name another folder: fogtrail init DIR.")
        folder.mkdir(parents=True, exist_ok=True)
        for path in new:
            with path.open("xb") as file:
                file.write(files[path.name])
    except OSError as error:
        raise InputError(folder, f"cannot be written ({error.strerror})", "Name another folder.") from None
    return new
