import pytest

from edge_node.policies import Dapt
from edge_node.policies.loading import load_policy
from fogtrail.errors import InputError

MINE = "from edge_node.policies import Dapt, Policy\nclass Mine(Dapt): pass\nclass Half(Policy): pass\nnumber = 1\n"


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("dpat", "Did you mean `dapt`"),
        ("optimal", "simulator only"),
        ("my.py", "names no class"),
        ("none.py:Mine", "cannot be read"),
        ("a\0.py:Mine", "cannot be read"),
        ("my.py:Mien", "Did you mean `Mine`|Use one of"),
        ("my.py:Half", "lacks migrate, next_controller, place"),
        ("my.py:number", "not a policy class"),
        ("broken.py:Mine", "at line 2 .ZeroDivisionError"),
    ],
)
def test_a_wrong_name_gets_its_cause(tmp_path, name, said):
    (tmp_path / "my.py").write_text(MINE)
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    with pytest.raises(InputError, match=said):
        load_policy(name, tmp_path)


def test_a_name_from_the_network_stays_inside_the_folder(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "my.py").write_text(MINE)
    assert issubclass(load_policy("../my.py:Mine", tmp_path / "site"), Dapt)
    assert issubclass(load_policy("my.py:Mine", tmp_path, confined=True), Dapt)
    with pytest.raises(InputError, match="outside"):
        load_policy("../my.py:Mine", tmp_path / "site", confined=True)


def test_an_installed_package_offers_a_policy(tmp_path, monkeypatch):
    (tmp_path / "their_policy.py").write_text(MINE)
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[fogtrail.policies]\ntheirs = their_policy:Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert load_policy("theirs").__name__ == "Mine"
