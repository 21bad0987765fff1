"""What the daemon needs of a place to run modules."""

from typing import Protocol

from fogtrail.modules.protocol import Loaded, ModuleRequest, Ran

# An application's name and a module's. A third part tells that module's containers apart, where it has several.
ModuleKey = tuple[str, ...]
# The first line of the reason why a container ended has these words for these causes.
NO_ANSWER, OUT_OF_MEMORY = "gave no answer", "ran out of memory"


def is_hang(reason: str) -> bool:
    return NO_ANSWER in reason.partition("\n")[0]


def is_out_of_memory(reason: str) -> bool:
    return OUT_OF_MEMORY in reason.partition("\n")[0]


class RuntimeListener(Protocol):
    """Called on the daemon's event loop, and from inside no call to the runtime but `collect`."""

    def module_ready(self, key: ModuleKey) -> None: ...

    def module_replied(self, key: ModuleKey, reply: Loaded | Ran) -> None: ...

    def module_ended(self, key: ModuleKey, reason: str) -> None:
        """The container died, hung or could not start. It stays down until the next `provide`."""

    def runtime_warning(self, text: str) -> None: ...


class Runtime(Protocol):
    """Only `start` and `close` wait; the rest return at once and do slow work off the event loop."""

    name: str

    async def start(self) -> None:
        """Clear what an earlier daemon of this node left behind, and make sure that modules can be run."""

    def provide(self, key: ModuleKey, ram_mb: float, cpu_share: float) -> None:
        """Start the module's container, or scale the running one.

        `ram_mb` is the sum over its instances and `cpu_share` their part of the node's MIPS. Both are zero
        for a container that is only kept warm. Requests sent afterwards run under the new limits.
        """

    def send(self, key: ModuleKey, request: ModuleRequest, *, more: bool = False) -> None:
        """Dropped unless the module is ready. With `more` it may wait for `flush`, to share one write."""

    def flush(self) -> None: ...

    def collect(self) -> None:
        """Reports the replies to the last `flush` that have come already, without waiting for any."""

    @property
    def awaits_replies(self) -> bool:
        """Whether a container has yet to answer something that was flushed."""

    def retire(self, key: ModuleKey) -> None:
        """Remove the container. The listener hears nothing more of it."""

    async def close(self) -> None: ...
