"""State with a size but no content, so that the engines can move gigabytes at no cost to the simulator.

Every instance has three keys. Each fills one chunk of CHUNK_KB, and its first bytes say what it stands for.
"""

from collections.abc import Mapping

from edge_node.engines.state_mirror import Changes, StateMirror
from fogtrail.application import Application
from fogtrail.modules.protocol import Load, Loaded, ModuleRequest, Ran
from fogtrail.network.demand import assumed_state_bytes
from fogtrail.protocol.state import Chunk
from fogtrail.services.protocol import StartServer
from fogtrail.site import Model
from trials.simulation.virtual.world import Serve

CHUNK_KB = 1
# It weighs nothing, and lets a transfer's header arrive ahead of the bulk, as a real first chunk does.
_HEAD = "head"
# What tasks keep changing, and so what they need first; and the rest.
DIRTY, _CLEAN = "dirty", "clean"
_KEYS = (_HEAD, DIRTY, _CLEAN)
_SIZE_BYTES = 8


def weight_bytes(chunk: Chunk) -> int:
    return sum(int.from_bytes(piece.data[:_SIZE_BYTES]) for piece in chunk.pieces)


class _SizedStore(StateMirror):
    def __init__(self, whole: Changes) -> None:
        super().__init__()
        self._whole = whole
        self.size_bytes = sum(int.from_bytes((value or b"")[:_SIZE_BYTES]) for _, value in whole.values())

    def write(self, key: str, changed_at: int, value: bytes | None) -> None:
        self.expected.discard(key)

    def fill(self, key: str, value: bytes | None) -> None:
        self.expected.discard(key)

    def changes(self, since: int | None) -> Changes:
        return {key: entry for key, entry in self._whole.items() if since is None or key != _CLEAN}


class SizedModules:
    """An instance's state is as large as its module's `ram_mb`, as in the paper, unless declared or measured."""

    def __init__(self, model: Model, state_bytes: Mapping[tuple[str, str], float]) -> None:
        self._model, self._state_bytes = model, state_bytes
        self._wholes: dict[tuple[str, str], Changes] = {}

    def size_bytes(self, app: Application, module: str) -> float:
        return self._state_bytes.get((app.name, module), assumed_state_bytes(app, module))

    def new_store(self, app: Application, module: str) -> StateMirror:
        if (app.name, module) not in self._wholes:
            size, share = self.size_bytes(app, module), self._model.dirty_share
            sizes = (0, round(size * share), round(size * (1 - share)))
            self._wholes[app.name, module] = {
                key: (0, part.to_bytes(_SIZE_BYTES).ljust(CHUNK_KB * 1024))
                for key, part in zip(_KEYS, sizes, strict=True)
            }
        return _SizedStore(self._wholes[app.name, module])

    def start_container(self, app: Application, module: str) -> Serve:
        return self._serve

    def _serve(self, request: ModuleRequest) -> tuple[Loaded | Ran | None, float]:
        """Taking in state that has come from another node costs the stop-and-resume time.

        A service with a volume then starts its server, which takes as long as any container's start.
        """
        if not isinstance(request, Load):
            return None, 0.0
        if isinstance(request, StartServer):
            return Loaded(request.instance), self._model.container_start_ms / 1000
        is_free = request.expected_only or len(request.entries) == len(_KEYS)
        return Loaded(request.instance), 0.0 if is_free else self._model.stop_resume_ms / 1000
