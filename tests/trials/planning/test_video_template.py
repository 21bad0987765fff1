import huggingface_hub
import pytest

from fogtrail.errors import InputError, RunError
from fogtrail.site_copy import save_site
from fogtrail.site_file import load_site
from trials.planning.templates import write_new
from trials.planning.validation import check_site
from trials.planning.video_template import DEFAULT_MODEL, video_files


def test_the_model_comes_from_the_hub_once_and_then_goes_wherever_the_site_does(tmp_path, monkeypatch):
    asked = []
    (tmp_path / "cached").write_bytes(b"weights")
    monkeypatch.setattr(
        huggingface_hub, "hf_hub_download", lambda *name: asked.append(name) or tmp_path / "cached"
    )
    files, notes = video_files(None)
    assert not notes and [f"hf://{owner}/{file}" for owner, file in asked] == [DEFAULT_MODEL]
    write_new(tmp_path / "site", files)
    site = load_site(tmp_path / "site" / "site.toml")
    check_site(site)
    app = load_site(save_site(site, tmp_path / "bundle")).catalogue["video"]
    assert (app.path.parent / app.modules["detect"].params["model"]).read_bytes() == b"weights"


def test_offline_only_the_default_model_gives_way(monkeypatch):
    def offline(*_):
        raise ConnectionError

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    files, (note,) = video_files(None)
    assert b'model = "hog"' in files["app.toml"] and "--model FILE" in note
    with pytest.raises(RunError, match="cannot be fetched"):
        video_files(DEFAULT_MODEL)


@pytest.mark.parametrize("model", ["yolo.pt", "hf://owner/a.onnx", "gone.onnx"])
def test_a_model_that_cannot_be_had_is_refused(model):
    with pytest.raises(InputError, match=model):
        video_files(model)
