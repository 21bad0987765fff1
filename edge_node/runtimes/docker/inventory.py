"""The users' own images on one machine. `deploy` runs this file on a node, to list them or to load one."""

import contextlib
import sys
from collections.abc import Iterable
from pathlib import Path

import docker
import msgspec
from docker.errors import APIError

from edge_node.runtimes.docker import engine
from edge_node.runtimes.docker.image import inspect_image


class ImageFacts(msgspec.Struct, frozen=True):
    architecture: str
    # The same wherever the image is loaded, which its id is not: that depends on the engine's store.
    content: tuple[str, ...]


class Inventory(msgspec.Struct, frozen=True):
    """The engine's architecture, and those of the named images that it has."""

    architecture: str
    images: dict[str, ImageFacts]


def take_inventory(api: docker.APIClient, names: Iterable[str]) -> Inventory:
    images = {}
    for name in names:
        with contextlib.suppress(APIError):
            image = inspect_image(api, name)
            content = (image.get("Created", ""), *image["RootFS"].get("Layers", []))
            images[name] = ImageFacts(image["Architecture"], content)
    return Inventory(api.version()["Arch"], images)


def load_image(api: docker.APIClient, archive: Path, saved_as: str, name: str) -> None:
    with archive.open("rb") as file:
        for step in api.load_image(file):  # type: ignore[no-untyped-call]
            if "error" in step:
                raise APIError(step["error"])
    if saved_as != name:
        api.tag(saved_as, *docker.utils.parse_repository_tag(name), force=True)


def main(arguments: list[str]) -> int:
    """`list NAME...`, or `load ARCHIVE SAVED_AS NAME`. Either prints the inventory."""
    action, *names = arguments
    try:
        with contextlib.closing(engine.connect(timeout_s=1800)) as api:
            if action == "load":
                archive, saved_as, *names = names
                load_image(api, Path(archive), saved_as, names[0])
            print(msgspec.json.encode(take_inventory(api, names)).decode())
    except engine.ENGINE_ERRORS as error:
        print(f"Docker: {engine.explain(error)}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
