"""Building the C kernels for this processor, and keeping the result.

Each file is built alone, since a job needs few of them, and all together would take longer than a small fit.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from mssr_torch.errors import CompilerWarning

_HERE = Path(__file__).parent
# NaN marks the gaps, and some compilers assume by default that there is none.
_FLAGS = ("-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fno-finite-math-only", "-shared", "-fPIC")
# Compilers differ in how they name the processor at hand.
_TARGETS = ("-march=native", "-mcpu=native")
_BUILD_SECONDS = 120


class _BuildError(Exception):
    """With the compiler's own message."""


@cache
def source_of(kernel: str) -> Path:
    """The file that defines a kernel."""
    (source,) = (path for path in _HERE.glob("*.c") if f"int {kernel}(".encode() in path.read_bytes())
    return source


def library(source: Path, real: str) -> ctypes.CDLL | None:
    """A file's kernels for the C type ``real``: from the cache if it holds a whole build, or from the compiler."""
    compiler = os.environ.get("CC") or "cc"
    # Unlike machines may share a home folder, so a build is named by the sources and the processor.
    sources = b"".join(path.read_bytes() for path in [source, *sorted(_HERE.glob("*.h"))])
    kind = _digest(sources + repr((_FLAGS, real, _processor())).encode())
    stem = f"{kind}-{_digest(compiler.encode())}"
    folder = _cache_folder()
    if found := _cached(folder, f"{stem}-*"):
        return found
    try:
        with suppress(OSError):  # a read-only home
            if folder is not None:
                return _build(compiler, source, real, folder, stem)
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _build(compiler, source, real, Path(scratch), stem)
    except (_BuildError, OSError) as error:
        if found := _cached(folder, f"{kind}-*"):  # another compiler's will do
            return found
        message = f"no C compiler built mssr-torch's kernels, so fits are slower ({error})"
        warnings.warn(f"{message}: install gcc or clang, or set MSSR_NATIVE=0", CompilerWarning, stacklevel=2)
        return None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _processor() -> tuple[str, ...]:
    """Its instructions where the system lists them, and otherwise the machine's name."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return platform.machine(), *platform.libc_ver(), line
    return platform.machine(), platform.system(), platform.node()


def _cache_folder() -> Path | None:
    """The user's own, unless there is none to be had, or others could put a library of theirs into it."""
    try:
        folder = platformdirs.user_cache_path("mssr-torch", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def _is_private(path: Path) -> bool:
    """Whether it belongs to this user, and nobody else can write to it."""
    status = path.stat()
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _cached(folder: Path | None, pattern: str) -> ctypes.CDLL | None:
    """A build whose name ends in the checksum of its content. Loading one that was cut short would crash."""
    for path in [] if folder is None else sorted(folder.glob(f"{pattern}.so")):
        with suppress(OSError):
            if _is_private(path) and path.stem.endswith(_digest(path.read_bytes())):
                return ctypes.CDLL(str(path))
            path.unlink()
    return None


def _build(compiler: str, source: Path, real: str, folder: Path, stem: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:  # another process may be building it too
        built = Path(scratch, "kernels.so")
        _compile(compiler, source, real, built)
        path = folder / f"{stem}-{_digest(built.read_bytes())}.so"
        built.chmod(0o700)
        os.replace(built, path)
    return ctypes.CDLL(str(path))


def _compile(compiler: str, source: Path, real: str, output: Path) -> None:
    complaints = []
    for target in _TARGETS:
        command = [*shlex.split(compiler, posix=os.name != "nt"), *_FLAGS, target, f"-DREAL={real}", "-o", str(output)]
        try:
            done = subprocess.run(
                [*command, str(source), "-lm"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_BUILD_SECONDS,
            )
        except (OSError, subprocess.SubprocessError) as error:
            raise _BuildError(f"{compiler}: {error}") from error
        if done.returncode == 0:
            return
        lines = done.stderr.decode(errors="replace").splitlines()
        complaints.append("; ".join([line for line in lines if "error" in line][:3] or lines[-3:]))
    raise _BuildError(f"{compiler} said: {complaints[0]}")
