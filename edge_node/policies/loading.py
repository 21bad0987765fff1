"""Finds a policy by its name: built in, in a user's file, or installed as an entry point."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from edge_node.policies.policy import Policy
from fogtrail.errors import InputError
from fogtrail.files.toml import suggestion
from fogtrail.site import Site

BUILT_IN = ("dapt", "maas", "urmila", "lookahead")
# Other readings of the paper's three, in `variants`.
VARIANTS = ("dapt-stay", "maas-linked", "urmila-linked")
OPTIMAL = "optimal"
ENTRY_POINTS = "fogtrail.policies"


def load_policy(name: str, folder: Path = Path(), *, confined: bool = False) -> type[Policy]:
    """A file is relative to `folder`. With `confined`, for a name that came over the network, it must lie inside."""
    if name in BUILT_IN:
        found = getattr(importlib.import_module(f"edge_node.policies.{name}"), name.capitalize())
    elif name in VARIANTS:
        found = getattr(importlib.import_module("edge_node.policies.variants"), name.title().replace("-", ""))
    elif name == OPTIMAL:
        cause = "is for the simulator only, since it needs a view of the whole site"
        raise InputError(name, cause, "Use it with `fogtrail simulate`, or choose `lookahead` here.")
    elif ":" in name or name.endswith(".py"):
        found = _from_file(name, folder, confined)
    else:
        found = _from_entry_point(name)
    return _checked(name, found)


def policy_loader(site: Site, own: Callable[[], Policy] | None = None) -> Callable[[str], Policy]:
    """How a node makes a policy from a name. Any but the site's own has come over the network.

    `own` makes the site's own policy, where the caller has loaded that already.
    """

    def load(name: str) -> Policy:
        if name == site.policy and own:
            return own()
        return load_policy(name, site.path.parent, confined=name != site.policy)()

    return load


def from_command_line(name: str) -> str:
    """The name to put into a site, whose own paths are relative to its file and not to the working folder."""
    file, _, class_name = name.rpartition(":")
    return f"{Path(file).absolute()}:{class_name}" if file and Path(file).is_file() else name


def _from_file(name: str, folder: Path, confined: bool) -> object:
    file, _, class_name = name.replace("\\", "/").rpartition(":")
    if not file or not class_name.isidentifier():
        raise InputError(name, "names no class", "Write it as `my.py:Mine`.")
    try:
        path = (folder / file).resolve()
        if confined and not path.is_relative_to(folder.resolve()):
            raise InputError(
                name, "lies outside the site's folder", "Name it in the site file, and deploy that."
            )
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = f"cannot be read ({getattr(error, 'strerror', error)})"
        raise InputError(name, cause, f"Check the path; it is relative to {folder.absolute()}.") from None
    module = _execute(name, path, source)
    if not hasattr(module, class_name):
        classes = [key for key, value in vars(module).items() if _is_policy(value) and value is not Policy]
        fix = suggestion(class_name, classes) if classes else "Define a subclass of `Policy` there."
        raise InputError(name, f"has no class `{class_name}`", fix)
    return getattr(module, class_name)


def _execute(name: str, path: Path, source: bytes) -> ModuleType:
    """From the source each time: cached bytecode would litter the folder, and can miss a quick edit."""
    module = ModuleType(f"_fogtrail_policy_{path.stem.replace('.', '_')}")
    module.__file__ = str(path)
    # A data class looks its module up.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        where = f" at line {lines[-1]}" if lines else ""
        fix = "Fix the file. It must stand alone, since only this one file is copied to the nodes."
        raise InputError(name, f"cannot be imported{where} ({type(error).__name__}: {error})", fix) from None
    return module


def _from_entry_point(name: str) -> object:
    # It takes megabytes, which a node with a built-in policy need not spend.
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINTS)
    if name not in installed.names:
        fix = suggestion(name, [*BUILT_IN, *VARIANTS, OPTIMAL, *sorted(installed.names)])
        raise InputError(name, "is not a policy", f"{fix} A policy of your own is written `my.py:Mine`.")
    try:
        return installed[name].load()
    except Exception as error:
        cause = f"cannot be imported from {installed[name].value} ({type(error).__name__}: {error})"
        raise InputError(name, cause, "Fix or reinstall its package.") from None


def _is_policy(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Policy)


def _checked(name: str, found: object) -> type[Policy]:
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(
            name, "is not a policy class", "Derive it from `edge_node.policies.Policy` or `Dapt`."
        )
    if inspect.isabstract(found):
        missing = ", ".join(sorted(found.__abstractmethods__))
        raise InputError(name, f"lacks {missing}", "Write them, or derive the class from `Dapt`.")
    try:
        found()
    except Exception as error:
        cause = f"cannot be made ({type(error).__name__}: {error})"
        raise InputError(name, cause, "Give it a constructor that takes no arguments.") from None
    return found
