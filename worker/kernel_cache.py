"""Where Numba keeps the compiled kernels. It needs a folder that it can write, even to read them."""

import atexit
import logging
import os
import shutil
import tempfile
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from requote.worker.settings import StartupError

log = logging.getLogger("requote.worker")

USER_CACHE = Path(os.path.expanduser("~/.cache/requote"))
"""The data folder of commands that price in their own process."""
_VARIABLE = "NUMBA_CACHE_DIR"


def choose_kernel_cache(data_dir: Path) -> None:
    """The first that can be written of NUMBA_CACHE_DIR (or else the package), `data_dir` and a temporary folder.

    Call it before Numba is imported.
    """
    named = os.environ.get(_VARIABLE)
    if is_writable(Path(named or str(files("requote.engine")))):
        return
    folder = data_dir.resolve() / "kernels"
    if not is_writable(folder):
        folder = _temporary_folder(data_dir)
    if named:
        log.warning("%s cannot be written, so the kernels are kept in %s", _VARIABLE, folder)
        _copy_kernels(Path(named), folder)
    os.environ[_VARIABLE] = str(folder)


def is_writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


def _copy_kernels(source: Path, target: Path) -> None:
    """An image's kernels need not be compiled again. Not by `copytree`, which would copy read-only modes too."""
    for path in source.glob("*/*.nb[ci]"):
        copy = target / path.relative_to(source)
        copy.parent.mkdir(exist_ok=True)
        shutil.copyfile(path, copy)


def _temporary_folder(data_dir: Path) -> Path:
    try:
        folder = tempfile.mkdtemp(prefix="requote-kernels-")
    except OSError:
        raise StartupError(
            f"No folder can be written for the compiled kernels. Mount one at {data_dir} or /tmp, or set {_VARIABLE}."
        ) from None
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
