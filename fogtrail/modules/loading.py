"""Finds an application's code: its functions, and the files that they need."""

import ast
import contextlib
import importlib.util
import inspect
import os
import shutil
import site
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from fogtrail.application import Application
from fogtrail.errors import InputError, RunError
from fogtrail.files.toml import suggestion
from fogtrail.modules.hints import INSTALL_VISION
from fogtrail.modules.importing import import_file, split_reference
from fogtrail.modules.values import decode, encode
from fogtrail.modules.worker import Function, describe, is_module_class


def load_function(app: Application, module_name: str) -> Function:
    """What to call for each task. A class is made here, so this may take as long as loading a model."""
    target, show_siblings = _find_module(app, module_name)
    variables = app.modules[module_name].env
    if is_module_class(target):
        try:
            with contextlib.redirect_stdout(sys.stderr), _environment(variables):
                target = target(decode(encode(app.modules[module_name].params)))
        except (Exception, SystemExit) as error:
            cause = f"`{target.__name__}(params)` failed:\n{describe(error)}\n"
            raise RunError(f"{app.path}, module {module_name}", cause, "Fix it, or its params.") from None
    function = _with_siblings(target, show_siblings)
    return _environment(variables)(function) if variables else function


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """A module's `env`, where it has no container of its own."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


def load_actuator(app: Application) -> Callable[[int, Any], object] | None:
    if app.actuator.run is None:
        return None
    return load_reference(app, app.actuator.run, f"{app.path}, actuator.run", ("seq", "value"))


def _find_module(app: Application, module_name: str) -> tuple[Any, Callable[[], None]]:
    reference = app.modules[module_name].run
    place = f"{app.path}, modules.{module_name}.run"
    if reference is None:
        raise InputError(
            place, "the module is an image, which only Docker can run", "Use the Docker runtime."
        )
    with _environment(app.modules[module_name].env):
        target, show_siblings = _find(app, reference, place, ("task", "state"))
    if is_module_class(target):
        name, call = target.__name__, inspect.getattr_static(target, "__call__")
        if not _takes(target, ("params",)):
            fix = "Give it: def __init__(self, params): ..."
            raise InputError(place, f"`{name}` cannot be made as {name}(params)", fix)
        if inspect.isfunction(call) and not _takes(call, ("self", "task", "state")):
            fix = "Define it as: def __call__(self, task, state): ..."
            raise InputError(place, f"`{name}.__call__` is not a plain method of a task and a state", fix)
    elif isinstance(target, type) and not _takes(target, ("task", "state")):
        fix = "Give it: def __call__(self, task, state): ..."
        raise InputError(place, f"the class `{target.__name__}` has nothing to call for a task", fix)
    else:
        _check_arguments(target, reference, place, ("task", "state"))
    return target, show_siblings


def load_reference(
    app: Application, reference: str, place: str, arguments: tuple[str, ...] | None = None
) -> Callable[..., Any]:
    """The function behind "file.py:function". With `arguments`, it must take that many."""
    function, show_siblings = _find(app, reference, place, arguments or ("task", "state"))
    if arguments is not None:
        _check_arguments(function, reference, place, arguments)
    return _with_siblings(function, show_siblings)


def _find(
    app: Application, reference: str, place: str, arguments: tuple[str, ...]
) -> tuple[Any, Callable[[], None]]:
    file, name = split_reference(str(app.path.parent), reference)
    if not Path(file).is_file():
        fix = 'Write "file.py:function", with a path relative to the application file.'
        raise InputError(place, f"there is no file {file}", fix)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            module, show_siblings = import_file(str(app.path.parent), file)
    except (Exception, SystemExit) as error:
        raise InputError(place, *_import_failure(Path(file), error)) from None
    function = getattr(module, name, None)
    if not callable(function):
        names = [
            key for key, value in vars(module).items() if inspect.isfunction(value) or is_module_class(value)
        ]
        fix = suggestion(name, names) if names else f"Define it: def {name}({', '.join(arguments)}): ..."
        raise InputError(place, f"{Path(file).name} has no function `{name}`", fix)
    return function, show_siblings


def _check_arguments(function: Any, reference: str, place: str, arguments: tuple[str, ...]) -> None:
    if not _takes(function, arguments):
        name = reference.rpartition(":")[2].strip()
        fix = f"Define it as: def {name}({', '.join(arguments)}): ..."
        raise InputError(place, f"`{name}` is not a plain function of {len(arguments)} arguments", fix)


def _with_siblings(function: Callable[..., Any], show_siblings: Callable[[], None]) -> Callable[..., Any]:
    def call(*values: object, **named: object) -> object:
        show_siblings()
        return function(*values, **named)

    return call


def _takes(function: Callable[..., Any], arguments: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:
        # Compiled functions need not have a signature.
        pass
    return not inspect.iscoroutinefunction(function)


def _import_failure(file: Path, error: BaseException) -> tuple[str, str]:
    where = [line.strip() for line in describe(error).splitlines() if line.startswith('  File "')]
    at = f" at {where[-1].removeprefix('File ').split(', in ')[0]}".replace('"', "") if where else ""
    what = error.msg if isinstance(error, SyntaxError) else error
    fix = "Save it as UTF-8." if "null bytes" in str(what) else "Fix that line."
    if isinstance(error, ModuleNotFoundError):
        fix = f"Install `{error.name}` where fogtrail is installed, or put its file beside {file.name}."
        fix = INSTALL_VISION if error.name in ("cv2", "onnxruntime") else fix
    return f"{file.name} cannot be imported ({type(error).__name__}: {what}{at})", fix


def check_importable(app: Application) -> None:
    for name, file in _survey(app).siblings.items():
        if name in sys.stdlib_module_names or PathFinder.find_spec(name, site.getsitepackages()):
            cause = f"`import {name}` finds Python's own or an installed `{name}`, not this one"
            raise InputError(file, cause, "Rename it, and the imports of it.")
    for name, module in app.modules.items():
        if module.run is not None:
            _find_module(app, name)
    load_actuator(app)


def code_files(app: Application) -> list[Path]:
    """The application file, then its code, what that imports, and the data files that either names."""
    return [_normal(app.path), *sorted(_survey(app).files - {_normal(app.path)})]


def imported_packages(app: Application) -> list[str]:
    """The top-level names that the code imports from neither its own folder nor the standard library."""
    return sorted(_survey(app).packages - sys.stdlib_module_names - {"fogtrail", "msgspec"})


def copy_application(
    app: Application, folder: Path, copy_file: Callable[[Path, Path], object] = shutil.copyfile
) -> Path:
    """Copies `code_files` into `folder`, keeping their layout, and returns the new application file."""
    for reference in _references(app):
        if Path(reference.rpartition(":")[0]).is_absolute():
            cause = f"{reference!r} is an absolute path, which other machines and containers will not have"
            raise InputError(app.path, cause, "Write it relative to the application file.")
    files = code_files(app)
    root = Path(os.path.commonpath([file.parent for file in files]))
    for file in files:
        copy = folder / file.relative_to(root)
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not (copy.exists() and copy.samefile(file)):
            copy_file(file, copy)
    return folder / files[0].relative_to(root)


@dataclass
class _Survey:
    """What the code needs, found by reading it; nothing is run."""

    folder: Path
    files: set[Path] = field(default_factory=set)
    packages: set[str] = field(default_factory=set)
    siblings: dict[str, Path] = field(default_factory=dict)

    def add(self, file: Path, roots: list[Path]) -> None:
        if file in self.files or not file.is_file():
            return
        self.files.add(file)
        if file.suffix != ".py":
            return
        try:
            nodes = list(ast.walk(ast.parse(file.read_bytes())))
        except (SyntaxError, ValueError, OSError):
            # Importing it will say what is wrong.
            return
        for node in nodes:
            if isinstance(node, ast.Import):
                for alias in node.names:
                    self.add_import(alias.name.partition(".")[0], roots, file)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                self.add_import((node.module or "").partition(".")[0], roots, file)
            elif isinstance(node, ast.ImportFrom):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    self.add_module(file.parents[node.level - 1] / name.partition(".")[0], roots)
            elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
                for name in _strings([getattr(argument, "value", None) for argument in node.args[:1]]):
                    self.add_import(name.partition(".")[0] or "fogtrail", roots, file)
        texts = set(_strings([node.value for node in nodes if isinstance(node, ast.Constant)]))
        for folder in {file.parent, self.folder}:
            self.add_named(texts, folder, roots)

    def add_import(self, name: str, roots: list[Path], importer: Path) -> None:
        if name == "fogtrail":
            return
        for root in roots:
            found = root / f"{name}.py" if (root / f"{name}.py").is_file() else root / name
            # A plain folder called `json` or `numpy` is not what `import` finds.
            is_code = found.suffix == ".py" or (found / "__init__.py").is_file()
            if found != importer and (is_code or (found.is_dir() and not _installed(name))):
                self.siblings[name] = found
                self.add_module(root / name, roots)
                return
        self.packages.add(name)

    def add_module(self, stem: Path, roots: list[Path]) -> None:
        self.add(stem.with_name(f"{stem.name}.py"), roots)
        for file in stem.rglob("*"):
            if not any(part.startswith((".", "__pycache__")) for part in file.relative_to(stem).parts):
                self.add(file, roots)

    def add_named(self, texts: set[str], folder: Path, roots: list[Path]) -> None:
        """Data files at or below `folder` whose path is made of these strings."""
        for text in texts:
            parts = Path(text).parts
            if not parts or Path(text).is_absolute() or any(part.startswith(".") for part in parts):
                continue
            with contextlib.suppress(OSError, ValueError):
                if (folder / text).is_dir():
                    self.add_named(texts - {text}, folder / text, roots)
                else:
                    self.add(folder / text, roots)


def _survey(app: Application) -> _Survey:
    survey = _Survey(_normal(app.path).parent)
    entries = [Path(split_reference(str(survey.folder), reference)[0]) for reference in _references(app)]
    for file in entries:
        survey.add(file, [file.parent, survey.folder])
    params = [module.params for module in app.modules.values()]
    if ":" in app.sensor.source:
        params.append(app.sensor.params)
    survey.add_named(set(_strings(params)), survey.folder, [survey.folder])
    # A module's own file is loaded by its path, so any name will do for it.
    survey.siblings = {name: file for name, file in survey.siblings.items() if file not in entries}
    return survey


def _references(app: Application) -> list[str]:
    written = [*(module.run for module in app.modules.values()), app.actuator.run]
    references = [reference for reference in written if reference is not None]
    return [*references, app.sensor.source] if ":" in app.sensor.source else references


def _strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)


def _installed(name: str) -> bool:
    if name in sys.stdlib_module_names:
        return True
    spec = importlib.util.find_spec(name)
    return spec is not None and spec.origin is not None


def _normal(path: Path) -> Path:
    """Absolute and without `..`, but with symbolic links kept, since the code finds its siblings by them."""
    return Path(os.path.normpath(path.absolute()))
