"""Files: writing them so that they appear whole or not at all, their hashes, and the cache."""

import contextlib
import errno
import hashlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from jaxsep.errors import UserError


def cache_dir() -> Path:
    """The folder for downloads and compiled programs: `$JAXSEP_CACHE`, else the user's cache."""
    return Path(os.environ.get("JAXSEP_CACHE") or platformdirs.user_cache_dir("jaxsep"))


def check_local(path: str | os.PathLike[str] | None, flag: str = "") -> None:
    """Refuses a path such as gs://bucket/x, which `Path` takes for a local folder called `gs:`."""
    if path is not None and (url := re.match(r"(\w{2,}):/+(.*)", os.fspath(path))):
        raise UserError(
            f"{flag} {url[1]}://{url[2]} must be a local path. "
            "Use one, and copy it with `gcloud storage cp`.".lstrip()
        )


def file_hash(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a hidden name beside `path`, with its suffix, and renames it to `path` on success."""
    check_local(path)
    path = Path(path)
    with writing(path), draft_in(path.parent, path.suffix) as draft:
        yield draft
        publish(draft, path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure of the file system into a `UserError` that names `path`."""
    try:
        yield
    except OSError as error:
        raise UserError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextlib.contextmanager
def draft_in(folder: Path, suffix: str) -> Iterator[Path]:
    """Yields a hidden name in `folder`, and removes the file unless it has been published."""
    draft = folder / f".{secrets.token_hex(6)}.partial{suffix}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def publish(draft: Path, path: Path) -> None:
    """Gives a finished file its name, once its bytes are on the disk."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    try:
        draft.replace(path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with atomic_path(path) as nearer:
            shutil.copyfile(draft, nearer)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: str | os.PathLike[str], value: Any) -> None:
    """Writes strict JSON: NaN and infinity raise."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")
