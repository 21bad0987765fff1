"""A frame: all that the page shows at one moment, in sections that can be sent as they change."""

from typing import Any, NamedTuple

from fogtrail.network.names import link_label
from fogtrail.site import Site
from trials.live.dashboard.alerts import alerts
from trials.live.dashboard.history import RECENT_S, History
from trials.live.dashboard.result_text import result_text
from trials.live.dashboard.scene import SILENCE_S, TRAIL_POINTS, TRAIL_STEP_S, NodeState, Scene, WalkerState

PageFrame = dict[str, Any]

_MOVE_SHOWN_S = 5.0
# With more walkers than this, only the chosen one has a trail.
_FEW = 12
_MOST_LINKS = 30
_HEALTH = ("cpu_percent", "memory_percent", "temperature_c", "lag_ms")


class Focus(NamedTuple):
    """What one viewer has chosen to look at."""

    walker: str | None = None
    whole: bool = False


class Moment(NamedTuple):
    scene: Scene
    history: History
    # Both are on the scene's clock.
    now_s: float
    zero_s: float


def site_section(site: Site) -> PageFrame:
    deadlines_ms = {app.deadline_ms for app in site.catalogue.values()}
    return {"name": site.name, "deadline_ms": deadlines_ms.pop() if len(deadlines_ms) == 1 else None}


def positions(moment: Moment, focus: Focus) -> PageFrame:
    """The sections that are worth sending several times a second."""
    scene, now_s = moment.scene, moment.now_s
    spots = {}
    for name, walker in scene.walkers.items():
        if here := walker.position:
            has_trail = len(scene.walkers) <= _FEW or name == focus.walker
            trail = (p for p in walker.trail if has_trail and now_s - p.t < 2 * TRAIL_POINTS * TRAIL_STEP_S)
            spots[name] = [(round(p.lat, 6), round(p.lon, 6)) for p in (*trail, here)]
    moves = [
        {
            "key": f"{m.device}/{m.module}/{m.t}",
            "device": m.device,
            "module": m.module,
            "from": m.source,
            "to": m.destination,
        }
        for m in scene.moves
        if now_s - m.t < _MOVE_SHOWN_S
    ]
    return {"now_s": round(now_s - moment.zero_s, 1), "spots": spots, "moves": moves}


def figures(moment: Moment, focus: Focus) -> PageFrame:
    """The other sections."""
    scene, now_s = moment.scene, moment.now_s
    lately = moment.history.lately(None, now_s)
    lines = sorted((*scene.routine, *scene.problems, *scene.notes), key=lambda line: -line.t)
    return {
        "nodes": [_node(node, scene, now_s) for node in scene.nodes.values()],
        "walkers": [_walker(moment, name, walker) for name, walker in scene.walkers.items()],
        "links": _links(scene, now_s),
        "totals": {
            "completed": moment.history.completed(None, now_s),
            "lost": scene.lost,
            "overdue": sum(map(scene.overdue, scene.walkers.values())),
            "handovers": scene.handovers,
            "migrations": scene.migrations,
            "latency_ms": lately.mean_ms,
            "modelled_mj": lately.modelled_mj,
            "measured_mj": lately.measured_mj,
        },
        "chart": _chart(moment, focus),
        "events": [line._replace(t=round(line.t - moment.zero_s, 1))._asdict() for line in lines],
        "alerts": alerts(scene, now_s),
    }


def _node(known: NodeState, scene: Scene, now_s: float) -> PageFrame:
    node, status, state = known.node, known.status, scene.node_state(known, now_s)
    place, spot = status or known.place, status or node
    current = status if state in ("up", "draining") else None
    health = None if scene.is_simulated else current
    return {
        "id": node.id,
        "label": node.label,
        "level": node.level,
        "cloud": node.cloud,
        "lat": spot.lat,
        "lon": spot.lon,
        "range_m": node.radius_m,
        "parent": place.parent,
        "members": place.members,
        "state": state,
        "instances": current and current.instances,
        "slots": spot.slots,
        **{name: _whole(getattr(health, name, None)) for name in _HEALTH},
    }


def _links(scene: Scene, now_s: float) -> PageFrame | None:
    if (busy := scene.busy_links(now_s)) is None:
        return None
    fullest = [
        {
            "name": link_label(link.kind, link.node, link.peer, link.device),
            "percent": round(100 * link.utilisation),
            "mbps": round(link.mbps, 3),
            "queue_ms": round(link.queue_ms),
        }
        for link in busy[:_MOST_LINKS]
    ]
    return {"count": len(busy), "fullest": fullest}


def _radio(walker: WalkerState, now_s: float) -> PageFrame | None:
    radio = walker.radio
    if radio is None or walker.has_ended or now_s - radio.t > SILENCE_S:
        return None
    return {"access_point": radio.access_point, "rssi_dbm": radio.rssi_dbm, "mbps": radio.mbps}


def _walker(moment: Moment, name: str, walker: WalkerState) -> PageFrame:
    return {
        "id": name,
        "label": walker.label,
        "app": walker.app,
        "state": moment.scene.walker_state(walker, moment.now_s),
        "controller": None if walker.has_ended else walker.controller,
        "modules": [(module, node) for module, (node, _) in sorted(walker.modules.items()) if node],
        "latency_ms": moment.history.lately(name, moment.now_s).mean_ms,
        "result": result_text(moment.history.latest_result(name, moment.now_s)),
        "radio": _radio(walker, moment.now_s),
        "battery_percent": _whole(walker.status.battery_percent if walker.status else None),
    }


def _chart(moment: Moment, focus: Focus) -> PageFrame:
    width_s, buckets = moment.history.buckets(focus.walker, moment.now_s, whole=focus.whole)
    to_s = moment.now_s - moment.zero_s
    from_s = 0.0 if focus.whole else max(0.0, to_s - RECENT_S)
    points = [
        (
            round(middle_s, 1),
            s.mean_ms,
            round(s.worst_ms, 2) if s.tasks else None,
            s.modelled_mj,
            s.measured_mj,
        )
        for t, s in buckets
        if (middle_s := t + width_s / 2 - moment.zero_s) > from_s - width_s / 2
    ]
    return {"from_s": from_s, "to_s": to_s, "width_s": width_s, "points": points}


def _whole(value: float | None) -> int | None:
    return None if value is None else round(value)
