"""Loading the vendors' libraries, with the cure for each way in which that fails."""

import ctypes
import ctypes.util
import importlib
import importlib.machinery
import importlib.metadata
import importlib.util
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from pilotfix.core.errors import PilotfixError

_IIO_CURE = "Run: apt install libiio0 libad9361-0; pip install 'pilotfix[iio]'."
_SYSTEM_FOLDERS = (
    "/usr/lib/python3/dist-packages",
    "/usr/local/lib/python3*/*-packages",
    "/usr/lib*/python3*/site-packages",
    "/opt/homebrew/lib/python3*/site-packages",
)
# The ctypes bindings fail in all these ways when the C library is missing or of another version.
_BINDING_ERRORS = (ImportError, OSError, AttributeError, TypeError)


class _NotInstalled(PilotfixError):
    """A library is absent, rather than broken."""


def _package_version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "missing"


def _libiio_version() -> str:
    """The C library's, asked without the binding, which may not load."""
    path = ctypes.util.find_library("iio") or ctypes.util.find_library("libiio")
    if path is None:
        return "missing"
    major, minor, library = ctypes.c_uint(), ctypes.c_uint(), ctypes.CDLL(path)
    if not hasattr(library, "iio_library_get_version"):
        return "1.x"
    library.iio_library_get_version(ctypes.byref(major), ctypes.byref(minor), None)
    return f"{major.value}.{minor.value}"


def load_iio() -> tuple[ModuleType, ModuleType]:
    """pyadi-iio and libiio's binding."""
    try:
        iio = importlib.import_module("iio")
        # With 1.x a destroyed buffer goes on streaming, so a restart would splice old samples in.
        if iio.version[0] == 0:
            return importlib.import_module("adi"), iio
    except _BINDING_ERRORS:
        pass
    raise _error_for("pyadi-iio")(
        "driver iio",
        "this needs pyadi-iio with versions 0.x of both libiio and its binding pylibiio. Here "
        f"pyadi-iio is {_package_version('pyadi-iio')}, libiio is {_libiio_version()} and pylibiio "
        f"is {_package_version('pylibiio')}.",
        _IIO_CURE,
    )


def load_libad9361() -> ModuleType:
    """pyadi-iio would carry on without it and leave an FMComms5's chips out of step."""
    try:
        return importlib.import_module("ad9361")
    except _BINDING_ERRORS:
        raise _error_for("pylibad9361")(
            "driver iio",
            "an FMComms5's two chips cannot be synchronised, since libad9361 does not load. Its "
            f"binding pylibad9361 is {_package_version('pylibad9361')}.",
            _IIO_CURE,
        ) from None


def load_soapy(folders: Sequence[str] = _SYSTEM_FOLDERS) -> ModuleType:
    """SoapySDR's binding. It has no wheel, so a virtual environment borrows the system's."""
    try:
        return importlib.import_module("SoapySDR")
    except ImportError:
        pass
    builds = [path for folder in folders for path in Path("/").glob(f"{folder[1:]}/_SoapySDR*.so")]
    for build in builds:
        if build.name.removeprefix("_SoapySDR") in importlib.machinery.EXTENSION_SUFFIXES:
            try:
                # Only these two files: the folder holds many packages that are not ours.
                _load_file("_SoapySDR", build)
                return _load_file("SoapySDR", build.with_name("SoapySDR.py"))
            except (ImportError, OSError) as error:
                raise PilotfixError(
                    build, f"this does not load: {error}.", "Reinstall SoapySDR."
                ) from None
    if builds:
        raise PilotfixError(
            "driver soapy",
            f"{builds[0]} is not built for this Python, {sys.version_info[0]}."
            f"{sys.version_info[1]}.",
            "Make the virtual environment with the system's python3.",
        )
    raise _NotInstalled(
        "driver soapy",
        "SoapySDR's Python binding is not installed.",
        "Run: apt install python3-soapysdr, with the module for your radio.",
    )


class Library(NamedTuple):
    name: str
    state: str  # its versions, or what is wrong and the cure
    broken: bool = False  # as opposed to working, or simply not installed


def check_libraries() -> list[Library]:
    """Loads each library, but looks for no device."""

    def iio() -> str:
        load_iio()
        adi, binding = _package_version("pyadi-iio"), _package_version("pylibiio")
        return f"{adi}, pylibiio {binding}, libiio {_libiio_version()}"

    def ad9361() -> str:
        load_libad9361()
        return f"pylibad9361 {_package_version('pylibad9361')}"

    def soapy() -> str:
        binding = load_soapy()
        modules = ", ".join(Path(path).name for path in binding.listModules())
        return f"{binding.getLibVersion()}, modules: {modules or 'none'}"

    return [_tried("pyadi-iio", iio), _tried("libad9361", ad9361), _tried("SoapySDR", soapy)]


def _tried(name: str, describe: Callable[[], str]) -> Library:
    try:
        return Library(name, describe())
    except _NotInstalled as error:
        return Library(name, f"not installed. {error.cure}")
    except PilotfixError as error:
        return Library(name, f"{error.cause} {error.cure}", broken=True)


def _error_for(package: str) -> type[PilotfixError]:
    return _NotInstalled if _package_version(package) == "missing" else PilotfixError


def _load_file(name: str, path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules[name] = module
    return module
