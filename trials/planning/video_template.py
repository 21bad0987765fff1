"""The starter site with the application `vision`, as files to edit, and a detector's model beside them."""

import logging
from pathlib import Path

from fogtrail.application import BUILT_IN_FOLDER
from fogtrail.errors import InputError, RunError
from fogtrail.files.text import read_bytes
from fogtrail.modules.hints import INSTALL_VISION
from trials.planning.templates import Files, starter_files

HOG = "hog"
DEFAULT_MODEL = "hf://onnxmodelzoo/ssd_mobilenet_v1_12/ssd_mobilenet_v1_12.onnx"
_MODEL_FILE, _MOST_MIB = "detector.onnx", 512
_FORMS = f"Give an .onnx file, hf://OWNER/REPOSITORY/FILE.onnx, or {HOG}."


def video_files(model: str | None) -> tuple[Files, list[str]]:
    """With the notes that the user should see. Only a model that they did not name may give way to HOG."""
    starter, notes = starter_files(), []
    files = {name: starter[name] for name in ("site.toml", "walk.gpx")}
    files["site.toml"] = files["site.toml"].replace(
        b'track = "walk.gpx"',
        b'# input = "video.mp4"  # a file to play, in place of the camera\ntrack = "walk.gpx"',
    )
    files |= {name: (BUILT_IN_FOLDER / name).read_bytes() for name in ("vision.py", "tracker.py")}
    app = (BUILT_IN_FOLDER / "vision.toml").read_text().replace('name = "vision"', 'name = "video"')
    try:
        if model != HOG:
            files[_MODEL_FILE] = read_bytes(_model_path(model or DEFAULT_MODEL), _MOST_MIB)
            # ONNX Runtime holds the weights several times over while it prepares them.
            ram_mb = 128 + 6 * (len(files[_MODEL_FILE]) >> 20)
            app = app.replace(f'"{HOG}"', f'"{_MODEL_FILE}"').replace("ram_mb = 96", f"ram_mb = {ram_mb}")
    except RunError as error:
        if model is not None:
            raise
        notes.append(
            f"{error.place} {error.cause}. So app.toml has the model `{HOG}`, which needs no download but finds "
            "only whole, upright people. For a better one, run this again online, or with --model FILE."
        )
    return files | {"app.toml": app.encode()}, notes


def _model_path(model: str) -> Path:
    if not model.lower().endswith(".onnx"):
        raise InputError(f"--model {model}", "is not a model in ONNX", _FORMS)
    if not model.startswith("hf://"):
        return Path(model)
    parts = model.removeprefix("hf://").split("/", 2)
    if len(parts) < 3:
        raise InputError(f"--model {model}", "names no file in a repository", _FORMS)
    try:
        from huggingface_hub import hf_hub_download
    except ImportError:
        raise InputError(model, "cannot be fetched without huggingface_hub", INSTALL_VISION) from None
    # Its HTTP library would list every request.
    for name in ("httpx", "httpx2"):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        return Path(hf_hub_download("/".join(parts[:2]), parts[2]))
    # Its errors, and those of the HTTP library under it, have no common base.
    except Exception as error:
        cause = f"cannot be fetched from Hugging Face ({type(error).__name__})"
        raise RunError(model, cause, "Check its name and the network, or give --model a file.") from None
