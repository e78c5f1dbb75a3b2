"""Fingerprints of the code behind a campaign's files, so that none outlives a change to it.

A version number is not enough: it stays the same while somebody edits a plug-in or pilotfix.
"""

import ast
import hashlib
import site
import sys
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.metadata import EntryPoint
from importlib.util import find_spec
from pathlib import Path

import pilotfix
from pilotfix.session.methods import Methods

# The two halves of pilotfix. Each is named as a message would name it.
MEASURING, FUSING = "pilotfix's simulator and receiver", "pilotfix's fusion and scoring"
ABSENT = "not installed"

_PACKAGE = Path(pilotfix.__file__).parent
_FUSING = (
    *("fusion", "diagnosis", "evaluation"),
    *("testbed/campaign/fusing.py", "testbed/campaign/results/errors.py"),
)
_NOT_IN_A_TRIAL = (
    *("api", "cli", "network", "views", "testbed/bench", "testbed/live"),
    *("testbed/campaign/article", "testbed/campaign/results"),
)
_CODE = (".py", ".so", ".pyd")

Fingerprints = dict[str, str]  # by the code's name: its version, and a hash of its files


@cache
def of_pilotfix() -> Fingerprints:
    """As it was when this process first asked, since a process keeps the code that it loaded."""
    fusing = {file for name in _FUSING for file in _code_files(_PACKAGE / name)}
    idle = {file for name in _NOT_IN_A_TRIAL for file in _code_files(_PACKAGE / name)}
    halves = {MEASURING: set(_code_files(_PACKAGE)) - fusing - idle, FUSING: fusing}
    return {name: _fingerprint(pilotfix.__version__, files) for name, files in halves.items()}


def plug_in_name(methods: Methods, method: str) -> str:
    return f"the plug-in {method} of {methods.group}"


def of_plug_in(methods: Methods, method: str) -> Fingerprints:
    """Empty for a built-in method. The plug-in is read, not imported."""
    if method in methods.built_in:
        return {}
    point, found = methods.installed().get(method), ABSENT
    if point is not None:
        version = point.dist.version if point.dist else "unknown"
        found = _fingerprint(version, _own_files(point), point.value)
    return {plug_in_name(methods, method): found}


def _own_files(point: EntryPoint) -> set[Path]:
    """The entry point's package or module, and those of its author that it imports.

    Those are the ones beside it. Among installed libraries, only its own distribution counts.
    """
    if not (waiting := _locations(point.module)):
        return set()
    folder, files = waiting[0].parent, set[Path]()
    shared = folder in map(Path, [*site.getsitepackages(), site.getusersitepackages()])
    distributed = {file.parts[0] for file in (point.dist and point.dist.files) or ()}
    while waiting:
        for file in set(_code_files(waiting.pop())) - files:
            files.add(file)
            waiting += [
                place
                for module in _imported(file) - {"pilotfix", *sys.stdlib_module_names}
                for place in _locations(module)
                if place.parent == folder and (not shared or place.name in distributed)
            ]
    return files


def _locations(module: str) -> list[Path]:
    """The folders or the file of the top-level package that holds this module."""
    try:
        spec = find_spec(module.partition(".")[0])
    except (ImportError, ValueError):
        return []
    if spec and spec.submodule_search_locations:
        return list(map(Path, spec.submodule_search_locations))
    return [Path(spec.origin)] if spec and spec.origin else []


def _imported(file: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes()))) if file.suffix == ".py" else []
    except (SyntaxError, ValueError):  # loading it will say so, with the line
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module and not n.level]
    return {name.partition(".")[0] for name in names}


def _code_files(place: Path) -> Iterator[Path]:
    files = place.rglob("*") if place.is_dir() else [place]
    return (file for file in files if file.suffix in _CODE and file.is_file())


def _fingerprint(version: str, files: Iterable[Path], entry: str = "") -> str:
    """The same wherever the files lie, and whichever line ends their system gave them."""
    contents = (file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    hashes = sorted(hashlib.sha256(content).digest() for content in contents)
    return f"{version} ({hashlib.sha256(b''.join([entry.encode(), *hashes])).hexdigest()[:8]})"
