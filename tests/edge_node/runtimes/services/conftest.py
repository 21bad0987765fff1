import contextlib
import io
import uuid
from pathlib import Path

import pytest

from tests.edge_node.runtimes.rig import need_docker


@pytest.fixture(scope="package")
def image():
    """The obedient server, on the module image's Python, as a user that is not root."""
    need_docker()
    from edge_node.runtimes.docker import engine
    from edge_node.runtimes.docker.image import ensure_image, inspect_image, write_archive

    tag, context = f"fogtrail-test-{uuid.uuid4().hex[:8]}", io.BytesIO()
    with contextlib.closing(engine.connect()) as api:
        base = ensure_image(api, [], None).tag
        write_archive(
            context,
            {
                "server.py": Path(__file__).with_name("server.py.txt"),
                "Dockerfile": f"FROM {base}\nCOPY server.py /\nUSER 1234\n".encode(),
            },
        )
        steps = list(api.build(fileobj=context, custom_context=True, tag=tag, rm=True, decode=True))
        assert inspect_image(api, tag), steps
        yield tag
        api.remove_image(tag, force=True)
