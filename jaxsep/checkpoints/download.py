"""Downloading one file: huggingface_hub moves the bytes from Hugging Face, and pooch all others.

Their own download functions throw a part away when they fail. So we keep the part, and call the
layer below them. A file gets its name only if its hash is right.
"""

import contextlib
import itertools
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from jaxsep import __version__
from jaxsep.checkpoints.network import ANSWER_SECONDS as ANSWER_SECONDS
from jaxsep.checkpoints.network import STALL_SECONDS as STALL_SECONDS
from jaxsep.checkpoints.network import DownloadError as DownloadError
from jaxsep.checkpoints.network import check_reachable, hub_head, persist, timeout_of
from jaxsep.errors import UserError
from jaxsep.files import file_hash

logger = logging.getLogger(__name__)

# Takes the bytes received and their total, which is 0 if the server does not say.
Progress = Callable[[int, int], None]

BLOCK_BYTES = 1 << 20
MAX_BYTES = 2 << 30
"""More than this, and than the expected size, is refused."""


def download(
    url: str,
    path: Path,
    sha256: str | None,
    progress: Progress,
    *,
    on_hub: bool = False,
    size: int = 0,
) -> None:
    """Downloads `url`, going on from where an earlier call stopped if there is a hash to check.

    Args:
        url: The file's address.
        path: Where it appears once it is whole.
        sha256: Its hash, if that is known.
        progress: Is told the bytes received and the total, which is 0 if unknown.
        on_hub: Whether the address is Hugging Face's, which alone is sent the user's token.
        size: The bytes expected, for a file of more than `MAX_BYTES`.
    """
    check_reachable(url)
    partial, transfer = path.with_name(f".{path.name}.part"), _from_hub if on_hub else _from_web
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("ab" if sha256 else "wb") as file:
            part, was_begun = _Part(file, progress, max(size, MAX_BYTES)), file.tell() > 0
            persist(url, lambda: transfer(url, part), part.tell)
            file.flush()
            os.fsync(file.fileno())
        if sha256 is None or file_hash(partial) == sha256:
            partial.replace(path)
            return
        partial.unlink()
    except OSError as error:
        raise _unwritable(path.parent, error) from None
    finally:
        with contextlib.suppress(OSError):
            if not partial.stat().st_size:
                partial.unlink()
    if not was_begun:
        raise DownloadError("what arrived has the wrong SHA-256, and was discarded")
    logger.info("The part from an earlier download was damaged. Starting again.")
    download(url, path, sha256, progress, on_hub=on_hub, size=size)


class _Part:
    """The file that the clients write to, which reports progress and bounds its size."""

    def __init__(self, file: BinaryIO, progress: Progress, limit: int) -> None:
        self._file, self._progress, self._limit = file, progress, limit
        self.tell, self.seek, self.truncate = file.tell, file.seek, file.truncate
        self.total = 0

    def write(self, block: bytes) -> None:
        if max(self.total, self.tell() + len(block)) > self._limit:
            self.truncate(0)
            raise DownloadError("the server sends far more than the published file")
        try:
            self._file.write(block)
            self._file.flush()
        except OSError as error:  # Or it would pass for a broken connection.
            raise _unwritable(Path(self._file.name).parent, error) from None
        self._progress(self.tell(), self.total)

    def flush(self) -> None:
        """Each write is flushed already."""


def _from_hub(url: str, part: Any) -> None:
    from huggingface_hub.file_download import http_get
    from huggingface_hub.utils import build_hf_headers, tqdm

    def no_bar(**options: Any) -> Any:
        return tqdm(**options | {"disable": True})

    part.total = hub_head(url).size or 0
    headers = build_hf_headers(library_name="jaxsep", library_version=__version__)
    http_get(url, part, resume_size=part.tell(), headers=headers, tqdm_class=no_bar)  # type: ignore[arg-type]


def _from_web(url: str, part: _Part) -> None:
    import pooch

    def on_answer(response: Any, **_: Any) -> None:
        if response.status_code == 200:  # The whole file, from a server that cannot resume.
            part.seek(0)
            part.truncate()
        length = response.headers.get("Content-Length", "")
        part.total = part.tell() + int(length) if length.isdecimal() else 0

    start = {"Range": f"bytes={part.tell()}-"} if part.tell() else {}
    pooch.HTTPDownloader(
        chunk_size=BLOCK_BYTES,
        timeout=timeout_of("HF_HUB_DOWNLOAD_TIMEOUT"),
        headers={"Accept-Encoding": "identity", **start},
        hooks={"response": on_answer},
    )(url, part, None)


@contextlib.contextmanager
def alone_in(folder: Path, name: str) -> Iterator[None]:
    """Keeps other processes out of a model's folder, and clears a conversion that was killed."""
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(folder / "lock")
            try:
                stack.enter_context(lock.acquire(timeout=0))
            except filelock.Timeout:
                logger.info("Waiting for another process that is fetching %s.", name)
                stack.enter_context(lock)
            for partial in itertools.chain(folder.glob(".*.partial*"), folder.glob(".tmp*")):
                partial.unlink()
        except OSError as error:
            raise _unwritable(folder, error) from None
        yield


def _unwritable(folder: Path, error: OSError) -> UserError:
    return UserError(f"Cannot write {folder}: {error.strerror}. Point JAXSEP_CACHE elsewhere.")


def log_tenths() -> Progress:
    """Progress for a log, where there is no bar."""
    logged = 0

    def log(done: int, total: int) -> None:
        nonlocal logged
        if total and (tenths := 10 * done // total) > logged:
            logged = tenths
            logger.info("Downloaded %d%% of %.0f MB.", 10 * tenths, total / 1e6)

    return log
