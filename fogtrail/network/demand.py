"""What an application puts on the links, for those who reckon with its traffic and do not send it."""

from typing import NamedTuple

from fogtrail.application import Application
from fogtrail.site import Node, Site, Timing

# Sizes of encoded messages, before `wire_bytes`. A task's message is this much longer than its value.
TASK_ENVELOPE_BYTES = 100
ACK_BYTES = 100
CONTROL_BYTES = 300
# A checkpoint of an instance whose state is only a few small keys.
CHECKPOINT_BYTES = 300
# What a task adds to a backup's inputs besides their values.
INPUT_ENVELOPE_BYTES = 24
# A device sends a batch of records this often: one for each task, with its result, and its positions.
TELEMETRY_EVERY_S = 0.25
BATCH_BYTES, TASK_RECORD_BYTES = 300, 100


class DeclaredState(NamedTuple):
    size_bytes: float
    # The share of it that changes in a second.
    change_per_s: float


def declared_state(app: Application, module: str) -> DeclaredState | None:
    """From the module's params `state_mb` and `change_per_s`, which the built-in ballast goes by too."""
    params = app.modules[module].params
    size_mb, change = params.get("state_mb"), params.get("change_per_s", 0.1)
    if not all(isinstance(value, int | float) and 0 <= value < 1e9 for value in (size_mb, change)):
        return None
    return DeclaredState(params["state_mb"] * 2**20, change)


def assumed_state_bytes(app: Application, module: str) -> float:
    """Where it has not been measured: as declared, or else as large as `ram_mb`, as in the paper."""
    if (state_mb := app.modules[module].state_mb) is not None:
        return state_mb * 2**20
    declared = declared_state(app, module)
    return declared.size_bytes if declared else app.modules[module].ram_mb * 1e6


def checkpoint_bytes(app: Application, module: str, since_s: float) -> float:
    """One checkpoint, that long after the last: the keys that changed, and the outputs that others may yet ask for."""
    state = declared_state(app, module)
    changed = state.size_bytes * min(1.0, state.change_per_s * since_s) if state else 0.0
    output = max((flow.bytes for flow in app.flows if flow.source == module), default=0)
    # The successors let go of outputs as their own checkpoints are made, so about half of them are still held.
    return CHECKPOINT_BYTES + changed + output * app.rate_hz * since_s / 2


class BackupFeed(NamedTuple):
    """How one backup is kept current: by its instance's inputs, or by its changes."""

    app: Application
    module: str
    by_inputs: bool

    def size_bytes(self, since_s: float) -> float:
        app = self.app
        if not self.by_inputs:
            return checkpoint_bytes(app, self.module, since_s)
        task_bytes = INPUT_ENVELOPE_BYTES + sum(flow.bytes for flow in app.flows_into[self.module])
        return CHECKPOINT_BYTES + task_bytes * app.rate_hz * since_s


def backup_feed(site: Site, app: Application, module: str, node: Node) -> BackupFeed:
    """As the engines would choose for a backup on that node, if it had nothing else to do."""
    inputs, changes = BackupFeed(app, module, True), BackupFeed(app, module, False)
    can_replay = app.modules[module].deterministic and node.slots and node.mips >= app.demand_mips(module)
    saved_bytes = changes.size_bytes(site.timing.checkpoint_s) - inputs.size_bytes(site.timing.checkpoint_s)
    return inputs if can_replay and saved_bytes > site.limits.chunk_kb * 1024 else changes


def telemetry_bytes(app: Application) -> int:
    """One of a device's batches."""
    result = sum(flow.bytes for flow in app.flows if flow.target not in app.modules)
    return round(BATCH_BYTES + (TASK_RECORD_BYTES + result) * app.rate_hz * TELEMETRY_EVERY_S)


def acks_per_s(app: Application, timing: Timing) -> float:
    """For each flow: one for what was received, and one for each checkpoint."""
    return min(app.rate_hz, 1 / timing.retry_s) + min(app.rate_hz, 1 / timing.checkpoint_s)
