import pytest

from fogtrail.application import load_application
from fogtrail.errors import InputError


@pytest.mark.parametrize(
    ("text", "cause"),
    [("[[flows]]\n" * 6000, "limit of 5,000 tables"), ("a" + ".a" * 70 + " = 1", "line 1: .*nested deeper")],
    ids=["tables", "depth"],
)
def test_a_file_far_past_a_limit_is_refused_unparsed(tmp_path, monkeypatch, text, cause):
    (tmp_path / "app.toml").write_text(text)
    monkeypatch.setattr("tomllib.loads", None)
    with pytest.raises(InputError, match=cause):
        load_application(tmp_path / "app.toml")
