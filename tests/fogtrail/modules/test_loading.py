import shutil

import pytest

from fogtrail.application import built_in_names, load_application
from fogtrail.apps.sensors import open_sensor
from fogtrail.errors import InputError, RunError
from fogtrail.modules.loading import check_importable, code_files, copy_application, imported_packages
from fogtrail.modules.reference import run_application
from tests.fogtrail.modules.written import write_app


def results(app, tasks=1):
    return [value for _, value in run_application(app, range(tasks))]


def test_two_applications_keep_their_own_files_of_the_same_name(tmp_path):
    code = """
        import early
        def work(task, state):
            import late
            return early.NAME + late.NAME
    """
    files = ("early.py", "late.py")
    apps = [write_app(tmp_path / n, code, files=dict.fromkeys(files, f"NAME = {n!r}")) for n in "ab"]
    runs = zip(*[run_application(app, range(2)) for app in apps], strict=True)
    assert [[value["work"] for _, value in pair] for pair in runs] == [["aa", "bb"]] * 2


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({}, "there is no file"),
        ({"chain.py": "def wrok(task, state): pass"}, "Did you mean `wrok`?"),
        ({"chain.py": "\ndef work(:"}, "chain.py, line 2"),
        ({"chain.py": "import absent_package"}, "Install `absent_package`"),
        ({"chain.py": "import side", "side.py": "\n\n1 / 0"}, "side.py, line 3"),
        ({"chain.py": "raise SystemExit"}, "SystemExit"),
        ({"chain.py": "def work(task): pass"}, "def work(task, state)"),
        ({"chain.py": "async def work(task, state): pass"}, "def work(task, state)"),
        ({"chain.py": "import signal", "signal.py": ""}, "Rename it"),
    ],
)
def test_a_module_that_cannot_be_imported_says_where_why_and_what_to_do(tmp_path, files, words):
    with pytest.raises(InputError) as caught:
        check_importable(write_app(tmp_path, files=files))
    assert (
        words in str(caught.value) and str(tmp_path) in caught.value.place and "\n" not in str(caught.value)
    )


def test_a_copy_holds_all_that_the_code_needs_and_nothing_else(tmp_path):
    needed = {
        "../lib/my-code.py": """
            import importlib, numpy, pathlib
            from . import near
            from filters.low import GAIN
            def work(task, state):
                home = pathlib.Path(near.__file__).parent
                return [GAIN, importlib.import_module("chosen").N, (home / "data" / "w.txt").read_text()]
        """,
        "../lib/near.py": "",
        "../lib/data/w.txt": "7",
        "chosen.py": "N = 3",
        "filters/__init__.py": "",
        "filters/low.py": "from .deep.gain import GAIN",
        "filters/deep/gain.py": "from far import GAIN",
        "far.py": "GAIN = 2",
        "source.py": "def readings(params, seed): yield 1",
        "model.bin": "",
    }
    unneeded = {"node.key": "", "other.py": "", "../lib/data/trial.csv": "", "numpy/notes.txt": ""}
    home = tmp_path / "project" / "app"
    modules = {"work": {"run": "../lib/my-code.py:work", "params": {"model": "model.bin"}}}
    app = write_app(home, modules=modules, files=needed | unneeded, sensor={"source": "source.py:readings"})
    assert set(code_files(app)) == {(home / name).resolve() for name in [*needed, "app.toml"]}
    assert imported_packages(app) == ["numpy"]
    copy = copy_application(app, tmp_path / "copy")
    shutil.rmtree(tmp_path / "project")
    assert results(load_application(copy)) == [{"work": [2, 3, "7"]}]


@pytest.mark.parametrize("name", built_in_names())
def test_a_copy_of_a_built_in_application_gives_its_results(tmp_path, name):
    app = load_application(name)
    readings = [reading for reading, _ in zip(open_sensor(app), range(3), strict=False)]
    copy = load_application(copy_application(app, tmp_path))
    assert list(run_application(copy, readings)) == list(run_application(app, readings))


def test_the_reference_joins_passes_none_and_skips_what_follows_a_failure(tmp_path):
    code = """
        def odd(task, state):
            return (task.seq,) if task.seq % 2 else None
        def fragile(task, state):
            return 6 // (task.seq - 2)
        def join(task, state):
            state["n"] = state.get("n", 0) + 1
            return [state["n"], task.inputs]
    """
    modules = {name: {"run": f"chain.py:{name}"} for name in ("join", "odd", "fragile")}
    flows = "sensor>odd sensor>fragile odd>join fragile>join join>actuator sensor>actuator"
    app, errors = write_app(tmp_path, code, modules=modules, flows=flows), []
    assert list(run_application(app, "abcd", lambda *error: errors.append(error[:2]))) == [
        (0, {"join": [1, {"odd": None, "fragile": -3}], "sensor": "a"}),
        (1, {"join": [2, {"odd": [1], "fragile": -6}], "sensor": "b"}),
        (3, {"join": [3, {"odd": [3], "fragile": 6}], "sensor": "d"}),
    ]
    assert errors == [(2, "fragile")]
    with pytest.raises(RunError, match="ZeroDivisionError"):
        results(app, 3)


def test_a_class_is_made_once_with_its_params_and_not_by_a_check(tmp_path):
    code = """
        made = []
        class work:
            def __init__(self, params):
                made.append(params)
            def __call__(self, task, state):
                return made, task.device, task.time_s, task.position
    """
    app = write_app(tmp_path, code, modules={"work": {"run": "chain.py:work", "params": {"k": 1}}})
    check_importable(app)
    assert list(run_application(app, "abc"))[2] == (2, {"work": [[{"k": 1}], "local", 0.02, None]})


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("def __call__(self, task, state): ...", "__init__(self, params)"),
        ("def __init__(self, params): ...", "__call__(self, task, state)"),
        ("def __init__(self, params): ...\n def __call__(self, task): ...", "__call__(self, task, state)"),
    ],
)
def test_a_class_of_the_wrong_shape_is_told_the_right_one(tmp_path, body, words):
    with pytest.raises(InputError) as error:
        check_importable(write_app(tmp_path, f"class work:\n {body}"))
    assert words in str(error.value)


def test_the_actuator_is_checked_and_copied_like_a_module(tmp_path):
    files, actuator = {"show.py": "def draw(value): ..."}, {"run": "show.py:draw"}
    app = write_app(tmp_path, "def work(task, state): ...", files=files, actuator=actuator)
    assert tmp_path / "show.py" in code_files(app)
    with pytest.raises(InputError, match=r"draw\(seq, value\)"):
        check_importable(app)
