"""An application: an acyclic graph of modules between a sensor and an actuator."""

import graphlib
import posixpath
import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, field

from fogtrail.errors import InputError
from fogtrail.files.toml import TomlFile, suggestion

FORMAT = 1
SENSOR = "sensor"
ACTUATOR = "actuator"
MOST_MODULES = 64
TASK_TIMEOUT_S = 30.0
# Room for a flow between every two modules.
_MOST_TABLES = 5000
# Docker's grammar for an image's name, or its id.
_IMAGE = re.compile(
    r"([A-Za-z0-9.-]+(:\d+)?/)?[a-z0-9][a-z0-9._/-]*(:\w[\w.-]{0,127})?(@sha256:[0-9a-f]{64})?", re.ASCII
)
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_OWN_HEADERS = ("content-length", "transfer-encoding", "fogtrail-device", "fogtrail-seq")
BUILT_IN_FOLDER = Path(__file__).parent / "apps"


class Sensor(msgspec.Struct, frozen=True, omit_defaults=True):
    source: str = "counter"
    interval_ms: Annotated[float, Meta(ge=0.01)] = 10.0
    params: dict[str, Any] = {}
    # Readings are skipped while this many tasks have no result.
    max_in_flight: Annotated[int, Meta(ge=1)] | None = None
    # The source blocks until it has a reading, and `interval_ms` is only an estimate.
    paced: bool = False


class Actuator(msgspec.Struct, frozen=True, omit_defaults=True):
    run: str | None = None


class Http(msgspec.Struct, frozen=True, omit_defaults=True):
    """Where an unmodified server takes each task's POST."""

    port: Annotated[int, Meta(ge=1, le=65535)]
    path: str = "/"
    headers: dict[str, str] = {}
    # A path that answers GET with 2xx once the server is ready. Without it, to listen is to be ready.
    ready: str | None = None


class Module(msgspec.Struct, frozen=True, omit_defaults=True):
    run: str | None = None
    image: str | None = None
    ram_mb: Annotated[float, Meta(gt=0)] = 64.0
    params: dict[str, Any] = {}
    pin: Literal["device"] | Annotated[int, Meta(ge=1)] | None = None
    deterministic: bool = True
    # What moves with a user, for planning, where much of `ram_mb` is a model or libraries.
    state_mb: Annotated[float, Meta(ge=0)] | None = None
    # The longest that one task may take.
    timeout_s: Annotated[float, Meta(gt=0)] = TASK_TIMEOUT_S
    network: bool = False
    env: dict[str, str] = {}
    command: list[str] | None = None
    http: Http | None = None
    volume: str | None = None
    # When a task's effects are in the volume. It decides how a copy is made, and `volume_copy_s` how often.
    volume_saved: Literal["before-reply", "on-stop"] = "before-reply"
    volume_copy_s: Annotated[float, Meta(gt=0)] | None = None

    def __post_init__(self) -> None:
        # Two copies of a service never run side by side, since each task would then be posted twice.
        if self.http is not None:
            msgspec.structs.force_setattr(self, "deterministic", False)


class Flow(msgspec.Struct, frozen=True, omit_defaults=True):
    source: str = field(name="from")
    target: str = field(name="to")
    mi: Annotated[float, Meta(ge=0)] = 1.0
    bytes: Annotated[int, Meta(ge=0)] = 500


class ApplicationFile(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True):
    format: int = FORMAT
    name: str
    deadline_ms: Annotated[float, Meta(gt=0)] | None = None
    sensor: Sensor = Sensor()
    modules: dict[str, Module]
    flows: list[Flow]
    actuator: Actuator = Actuator()


class Application(ApplicationFile, frozen=True, kw_only=True, dict=True):
    """A validated file, with the facts of its graph. `path` is where it was read."""

    path: Path = Path()

    @property
    def rate_hz(self) -> float:
        return 1000 / self.sensor.interval_ms

    @property
    def reserved_hz(self) -> float:
        """The rate that a node must have room for. With `max_in_flight` a slow node only gives fewer results."""
        if self.sensor.max_in_flight is None:
            return self.rate_hz
        return min(self.rate_hz, 1000 / (self.deadline_ms or 1000))

    @cached_property
    def flows_into(self) -> dict[str, list[Flow]]:
        return {name: [f for f in self.flows if f.target == name] for name in (*self.modules, ACTUATOR)}

    @cached_property
    def predecessors(self) -> dict[str, list[str]]:
        return {name: [flow.source for flow in flows] for name, flows in self.flows_into.items()}

    @cached_property
    def successors(self) -> dict[str, list[str]]:
        return {name: [f.target for f in self.flows if f.source == name] for name in (SENSOR, *self.modules)}

    @cached_property
    def schedules(self) -> list[list[str]]:
        """The modules that can run side by side, grouped by their longest distance from the sensor."""
        distance = {SENSOR: 0}
        for name in graphlib.TopologicalSorter(self.predecessors).static_order():
            if name in self.modules:
                distance[name] = 1 + max(distance[before] for before in self.predecessors[name])
        steps = range(1, max(distance.values()) + 1)
        return [[name for name in self.modules if distance[name] == step] for step in steps]

    @cached_property
    def order(self) -> list[str]:
        """Every module, after all its predecessors."""
        return [name for schedule in self.schedules for name in schedule]

    @cached_property
    def mi(self) -> dict[str, float]:
        """The million instructions that each module, and the actuator, spends on one task."""
        return {name: sum(flow.mi for flow in flows) for name, flows in self.flows_into.items()}

    def demand_mips(self, module: str) -> float:
        return self.mi[module] * self.reserved_hz


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN_FOLDER.glob("*.toml"))


def application_path(reference: str, folder: Path = Path()) -> Path:
    """The file behind a built-in name, or behind a path relative to `folder`."""
    if reference in built_in_names():
        return BUILT_IN_FOLDER / f"{reference}.toml"
    path = folder / reference.replace("\\", "/")
    if not path.is_file():
        fix = f"Give the path of an application file, or one of: {', '.join(built_in_names())}."
        raise InputError(path, "is neither a file nor a built-in application", fix)
    return path


def load_application(reference: str | Path, folder: Path = Path()) -> Application:
    file = TomlFile(application_path(str(reference), folder), _MOST_TABLES)
    written = file.convert(ApplicationFile, FORMAT)
    app = Application(**msgspec.structs.asdict(written), path=file.path.absolute())
    file.check_id(("name",), app.name)
    _check_ends(file, app)
    _check_modules(file, app)
    _check_flows(file, app)
    _check_graph(file, app)
    return app


def _check_ends(file: TomlFile, app: Application) -> None:
    if (run := app.actuator.run) is not None and not all(run.rpartition(":")):
        file.fail(("actuator", "run"), f"{run!r} names no function", 'Write it as "file.py:function".')


def _check_modules(file: TomlFile, app: Application) -> None:
    if not 1 <= len(app.modules) <= MOST_MODULES:
        file.fail(("modules",), f"there are {len(app.modules)} modules", f"Give 1 to {MOST_MODULES}.")
    for name, module in app.modules.items():
        keys = ("modules", name)
        file.check_id(keys, name)
        if name in (SENSOR, ACTUATOR):
            file.fail(keys, f"`{name}` names an end of the graph", "Give the module another name.")
        if (module.run is None) == (module.image is None):
            file.fail(
                keys, "a module needs exactly one of `run` and `image`", 'Write run = "file.py:function".'
            )
        if module.run is not None and not all(module.run.rpartition(":")):
            file.fail((*keys, "run"), f"{module.run!r} names no function", 'Write it as "file.py:function".')
        if module.image is not None and module.pin == "device":
            file.fail(keys, "a device runs no containers", "Remove `pin`, or use `run` in place of `image`.")
        _check_container_keys(file, keys, module)


def _check_container_keys(file: TomlFile, keys: tuple[str, str], module: Module) -> None:
    for key in ("http", "command", "volume"):
        if module.image is None and getattr(module, key) is not None:
            file.fail(
                (*keys, key), f"`{key}` is for a module with an `image`", "Remove it, or name an image."
            )
    if module.image is not None and not _IMAGE.fullmatch(module.image):
        fix = 'Write it as `docker images` shows it, in lower case, such as "my/service:1".'
        file.fail((*keys, "image"), f"{module.image!r} is not the name of an image", fix)
    for name, value in module.env.items():
        if not name or "=" in name or "\0" in name + value:
            file.fail((*keys, "env"), f"{name!r} cannot be a variable", 'Write env = { NAME = "value" }.')
    if module.command is not None and (not module.command or "\0" in "".join(module.command)):
        fix = 'Write command = ["program", "argument"], or remove it to use the image\'s own.'
        file.fail((*keys, "command"), "it is empty, or holds a null character", fix)
    if module.http is not None:
        _check_http(file, keys, module, module.http)
    _check_volume(file, keys, module)


def _check_http(file: TomlFile, keys: tuple[str, str], module: Module, http: Http) -> None:
    for key, path in (("path", http.path), ("ready", http.ready)):
        if path is not None and not path.startswith("/"):
            tail = re.sub(r"^https?://[^/]*/?", "", path)
            file.fail((*keys, "http"), f"`{key}` must begin with /", f'Write {key} = "/{tail}".')
    for name, value in http.headers.items():
        if name.lower() in _OWN_HEADERS:
            file.fail((*keys, "http"), f"fogtrail sets the header {name} itself", "Remove it.")
        if not (_HEADER_NAME.fullmatch(name) and value.isascii() and value.isprintable()):
            fix = 'Use printable ASCII, as in headers = { X-API-Key = "secret" }.'
            file.fail((*keys, "http"), f"{name!r} or its value cannot be a header", fix)
    if module.params:
        fix = "Give them in `env`, in `command`, or as a query in `http.path`."
        file.fail((*keys, "params"), "a service is sent no params", fix)


def _check_volume(file: TomlFile, keys: tuple[str, str], module: Module) -> None:
    if module.volume is None:
        if module.volume_copy_s is not None or module.volume_saved != "before-reply":
            file.fail(
                keys, "it has settings for a volume, but no `volume`", 'Add volume = "/data", or remove them.'
            )
        return
    place, fix = (*keys, "volume"), 'Write the data folder\'s whole path in the container, such as "/data".'
    if module.http is None:
        file.fail(
            place, "only an HTTP service has a volume", "Add `http`, or keep the data in the module's state."
        )
    if not module.volume.startswith("/") or "\0" in module.volume:
        file.fail(place, f"{module.volume!r} is not an absolute path", fix)
    if ":" in module.volume:
        file.fail(place, "it names a folder of the node, but fogtrail makes each user's volume itself", fix)
    if posixpath.normpath(module.volume).lstrip("/").partition("/")[0] in ("", "proc", "sys", "dev"):
        file.fail(place, f"{module.volume!r} cannot be a volume", fix)


def _check_flows(file: TomlFile, app: Application) -> None:
    seen: set[tuple[str, str]] = set()
    for index, flow in enumerate(app.flows):
        for key, name, end in (("from", flow.source, SENSOR), ("to", flow.target, ACTUATOR)):
            if name != end and name not in app.modules:
                cause = f"no flow can go {key} `{name}`: it is not a module"
                file.fail(("flows", index, key), cause, suggestion(name, [end, *app.modules]))
        if (flow.source, flow.target) in seen:
            file.fail(("flows", index), f"duplicate flow {flow.source} -> {flow.target}", "Remove one.")
        seen.add((flow.source, flow.target))


def _check_graph(file: TomlFile, app: Application) -> None:
    try:
        graphlib.TopologicalSorter(app.predecessors).prepare()
    except graphlib.CycleError as error:
        fix = "Remove one of these flows; a module that stands at both ends of a loop becomes two."
        file.fail(("flows",), f"the flows form a cycle, {' -> '.join(error.args[1])}", fix)
    for name in app.modules:
        if not app.predecessors[name]:
            file.fail(("modules", name), "no flow leads to it", "Add one from the sensor or another module.")
        if not app.successors[name]:
            file.fail(("modules", name), "no flow leaves it", "Add one to the actuator or another module.")
