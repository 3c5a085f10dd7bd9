"""Compiles the kernels for this CPU on first use, keeps the result, and registers it with XLA."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jaxlib

from jaxsep.errors import UserError
from jaxsep.files import atomic_path, cache_dir

logger = logging.getLogger(__name__)

TARGETS = ("jaxsep_attention", "jaxsep_dense", "jaxsep_layer")
_SOURCES = Path(__file__).parent
_FLAGS = "-std=c++17 -O2 -ffp-contract=fast -fno-math-errno -fno-strict-aliasing -w -fPIC"


def available() -> bool:
    """Whether the kernels can be called. The first call on a machine compiles them."""
    return identity() is not None


@functools.cache
def identity() -> str | None:
    """Changes with the source, the compiler and the CPU's instructions. None without kernels."""
    command = _compiler()
    if command is None:
        return None
    try:
        name = _name(command)
        library = _load(command, name)
    except (OSError, subprocess.CalledProcessError, UserError) as error:
        lines = (getattr(error, "stderr", None) or str(error)).splitlines()
        cause = next((line for line in lines if "error" in line), lines[0])
        logger.warning(
            "The CPU kernels cannot be built, so XLA's slower code runs: %s. "
            "Name a C++17 compiler in CXX, or set JAXSEP_NATIVE=off.",
            cause.strip().rstrip("."),
        )
        return None
    for target in TARGETS:
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(library[target]), platform="cpu")
    return name


def _compiler() -> list[str] | None:
    """The command and its flags, or None if there is no compiler or the user wants none."""
    cpu = os.environ.get("JAXSEP_NATIVE", "").strip().lower() or "native"
    if cpu in ("off", "0") or os.name != "posix":
        return None
    named = shlex.split(os.environ.get("CXX", ""))
    found = next(filter(None, map(shutil.which, ("c++", "g++", "clang++"))), None)
    if not named and (found is None or _only_offers_to_install(found)):
        return None
    command = [*(named or [str(found)]), *_FLAGS.split()]
    if (sys.platform, platform.machine(), cpu) == ("darwin", "arm64", "native"):
        return command  # Its default has all that the kernels use, and old versions lack "native".
    return [*command, f"-m{'cpu' if platform.machine() in ('arm64', 'aarch64') else 'arch'}={cpu}"]


def _only_offers_to_install(compiler: str) -> bool:
    """Without its developer tools, a Mac's compiler is a stub that opens a dialog."""
    if sys.platform != "darwin" or not compiler.startswith("/usr/bin/"):
        return False
    return subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True).returncode != 0


def _name(command: list[str]) -> str:
    # The macros state the compiler's version and the instructions, so hosts may share a cache.
    macros = sorted(_run([*command, "-dM", "-E", "-x", "c++", os.devnull]).splitlines())
    digest = hashlib.sha256(repr((command, macros, jaxlib.__version__)).encode())
    for path in sorted([*_SOURCES.glob("*.h"), *_SOURCES.glob("*.cc")]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:20]


def _load(command: list[str], name: str) -> ctypes.CDLL:
    folder = Path(os.environ.get("JAXSEP_KERNEL_CACHE") or cache_dir() / "kernels")
    path = folder.absolute() / f"{name}.so"
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        logger.info("Compiling the CPU kernels for this machine, which takes a few seconds once.")
    try:
        return _build(command, path)
    except UserError:  # The cache cannot be written.
        with tempfile.TemporaryDirectory() as temporary:
            return _build(command, Path(temporary, path.name))


def _build(command: list[str], path: Path) -> ctypes.CDLL:
    with atomic_path(path) as draft:
        draft.touch()
        source, headers = str(_SOURCES / "handlers.cc"), jax.ffi.include_dir()
        _run([*command, "-shared", "-isystem", headers, source, "-o", str(draft)])
    return ctypes.CDLL(str(path))


def _run(command: list[str]) -> str:
    return subprocess.run(
        command, capture_output=True, check=True, text=True, errors="replace"
    ).stdout
