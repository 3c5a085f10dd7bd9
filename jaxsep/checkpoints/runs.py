"""A run folder's config and checkpoints, on a disk or under a cloud path.

    config.json            the resolved config, and the version of the folder's format
    checkpoints/<step>/    Orbax items: `progress` (JSON) and flat dictionaries of arrays by dotted
                           name: `weights`, `optimizer` and, where one is kept, `average`

The best checkpoint is the one that the latest names, so one atomic save moves both.
"""

import contextlib
import errno
import functools
import hashlib
import json
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
from etils import epath

from jaxsep import buckets, files
from jaxsep.buckets import PathLike, is_remote
from jaxsep.errors import UserError
from jaxsep.models.base import Model
from jaxsep.models.registry import check_known, model_config, plugin_of
from jaxsep.models.weights import model_from_arrays

FORMAT, VERSION = "jaxsep-run", 1
CONFIG, CHECKPOINTS = "config.json", "checkpoints"
# A bucket cannot rename a folder, so there Orbax writes in place, and this file last.
_COMMITTED = "commit_success.txt"
_STEP = r"(?:0|[1-9][0-9]*)"
_CLEAR_UP_SECONDS = 5
_ORBAX_LOGGERS = logging.getLogger("absl"), logging.getLogger("asyncio")
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EPERM, errno.EROFS)


def is_run(path: PathLike) -> bool:
    """Whether `path` is a run folder, even one that is damaged or has no checkpoint yet."""
    if is_remote(path):
        buckets.check(path)
        return FORMAT.encode() in (buckets.read(epath.Path(path, CONFIG)) or b"")
    try:
        return FORMAT.encode() in epath.Path(path, CONFIG).read_bytes()
    except OSError:
        return False


def read_run_config(path: PathLike) -> dict[str, Any]:
    """The run's `model`, `data` and `train` fields."""
    file = epath.Path(path, CONFIG)
    with _reading(file):
        stored = json.loads(file.read_bytes())
        if stored["version"] > VERSION:
            raise UserError(
                f"{path} is a version {stored['version']} run, and this jaxsep reads up to "
                f"version {VERSION}. Upgrade jaxsep."
            )
        config = {group: dict(stored[group]) for group in ("model", "data", "train")}
    # With a field missing, the others would count as written by hand, and outrank the teacher's.
    config["model"].setdefault("rest", None)
    try:
        check_known(str(config["model"].get("architecture")), stored.get("plugin"))
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    return config


def write_run_config(path: PathLike, config: Mapping[str, Any]) -> None:
    stored = {"format": FORMAT, "version": VERSION, **config}
    stored |= plugin_of(config["model"].get("architecture", ""))
    write_whole(epath.Path(path, CONFIG), json.dumps(stored, indent=2, allow_nan=False) + "\n")


def write_whole(path: epath.Path, text: str) -> None:
    """Replaces a file at once, as an object store does by itself."""
    if is_remote(path):
        path.write_text(text)
    else:
        files.write_text(path, text)


def checkpoint_steps(path: PathLike) -> list[int]:
    """The steps whose checkpoints are complete, in order. A user's copies do not count."""
    with buckets.explained(path):
        return sorted(
            int(folder.name)
            for folder in _entries(path, _STEP)
            if _is_complete(folder) and not _is_copy(folder)
        )


def read_progress(path: PathLike, step: int) -> dict[str, Any]:
    with _reading(folder := _checkpoint(path, step)):
        return dict(ocp.JsonCheckpointHandler().restore(folder / "progress"))


def read_arrays(path: PathLike, step: int, item: str) -> dict[str, np.ndarray]:
    """One of a checkpoint's dictionaries, in host memory. It waits for no other host."""
    _hide_late_callbacks()
    with _reading(folder := _checkpoint(path, step) / item):
        return ocp.PyTreeCheckpointHandler().restore(folder)


def split_step(path: str) -> tuple[str, int] | None:
    """The run and the step, if `path` is RUN/checkpoints/STEP."""
    whole = path if is_remote(path) else os.path.abspath(path)
    found = re.fullmatch(rf"(.+)[/\\]{CHECKPOINTS}[/\\]({_STEP})/*", whole)
    if not (found and is_run(found[1])):
        return None
    if int(found[2]) not in (steps := checkpoint_steps(found[1])):
        held = ", ".join(map(str, steps)) or "none yet"
        raise UserError(f"{found[1]} has no checkpoint of step {found[2]}. It has: {held}.")
    return found[1], int(found[2])


def load_run_model(path: PathLike, step: int | None = None) -> Model:
    """A step's model: by default the best, else the latest. Averaged weights come first."""
    config = read_run_config(path)
    is_named, step = step is not None, _chosen_step(path) if step is None else step
    if step == 0 and not is_named:
        logging.getLogger(__name__).warning(
            "%s has not beaten the weights that it started from, so it stands for those. "
            "For others, name a folder in its %s.",
            *(path, CHECKPOINTS),
        )
    arrays = read_arrays(path, step, "weights")
    if config["train"].get("ema_decay") is not None:
        arrays |= read_arrays(path, step, "average")
    try:
        return model_from_arrays(model_config(config["model"]), arrays)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def run_identity(path: PathLike, step: int | None = None) -> str:
    """Changes whenever `load_run_model` would give another model. Reads no weights."""
    config, step = read_run_config(path), _chosen_step(path) if step is None else step
    with _reading(folder := _checkpoint(path, step)):
        saved_at = (folder / "_CHECKPOINT_METADATA").read_text()
    return hashlib.sha256(json.dumps([config["model"], step, saved_at]).encode()).hexdigest()


class CheckpointWriter:
    """Saves in the background, from one host alone, since every host holds the whole state."""

    def __init__(self, path: PathLike, *, keep: int) -> None:
        self._path, self._keep = epath.Path(path), keep
        host = jax.process_index()
        alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
        registry = ocp.handlers.DefaultCheckpointHandlerRegistry()
        # Weights hardly compress, so compression would only cost time.
        arrays = ocp.PyTreeCheckpointHandler(use_compression=False, multiprocessing_options=alone)
        registry.add(None, ocp.args.PyTreeSave, arrays)
        registry.add(
            None, ocp.args.JsonSave, ocp.JsonCheckpointHandler(multiprocessing_options=alone)
        )
        self._checkpointer = ocp.AsyncCheckpointer(
            ocp.CompositeCheckpointHandler(
                composite_options=ocp.CompositeOptions(multiprocessing_options=alone),
                handler_registry=registry,
            ),
            multiprocessing_options=alone,
        )
        self._failed, self._quiet = False, _NoOrbaxTracebacks()
        with self._writing():
            (self._path / CHECKPOINTS).mkdir(parents=True, exist_ok=True)
            self._prune(starting=True)
        for logger in _ORBAX_LOGGERS:
            logger.addFilter(self._quiet)
        _hide_late_callbacks()

    def save(
        self, step: int, items: Mapping[str, Mapping[str, Any]], progress: Mapping[str, Any]
    ) -> None:
        """Returns once the arrays are copied, after which their buffers may be donated."""
        with self._writing():
            self._checkpointer.wait_until_finished()
            self._prune()
            args = {name: ocp.args.PyTreeSave(jax.device_get(item)) for name, item in items.items()}
            composite = ocp.args.Composite(progress=ocp.args.JsonSave(progress), **args)
            self._checkpointer.save(_checkpoint(self._path, step), args=composite)

    def check(self) -> None:
        """Raises if the save in the background has failed. It does not wait."""
        with self._writing():
            self._checkpointer.check_for_errors()

    def close(self) -> None:
        """Waits for the last save. What a failed one wrote is removed, if the disk allows."""
        try:
            with self._writing():
                self._checkpointer.close()
                if not self._failed:
                    self._prune()
        finally:
            if self._failed:
                self._clear_up()
            else:
                for logger in _ORBAX_LOGGERS:
                    logger.removeFilter(self._quiet)

    def _clear_up(self) -> None:
        """Orbax raises one item's error while it still writes the others, which fail in turn."""
        for thread in threading.enumerate():
            if type(thread).__module__.startswith("orbax."):
                threading.Thread.join(thread, _CLEAR_UP_SECONDS)  # Their own `join` raises.
        # TensorStore may still add a file. What stays is removed at the next start.
        for _ in range(0 if is_remote(self._path) else 3):
            time.sleep(0.1)
            with contextlib.suppress(OSError, UserError):
                self._prune()

    def _prune(self, starting: bool = False) -> None:
        """Removes old checkpoints, and what a killed save left behind."""
        steps = checkpoint_steps(self._path)
        kept: set[int | None] = set(steps[-self._keep :])
        if steps == [0] and starting:  # No run resumes from there: it starts again.
            kept = set()
        elif steps:
            kept.add(read_progress(self._path, steps[-1]).get("best_step"))
        for folder in _entries(self._path, rf"{_STEP}(\.orbax-checkpoint-tmp.*)?"):
            if folder.name not in map(str, kept) and folder.is_dir() and not _is_copy(folder):
                if is_remote(folder):  # So that a half-removed checkpoint does not count.
                    (folder / _COMMITTED).unlink(missing_ok=True)
                folder.rmtree(missing_ok=True)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with buckets.explained(self._path):
                yield
        except UserError:
            self._failed = True
            raise
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
            self._failed = True
            causes = [text for text in map(os.strerror, _DISK_FAULTS) if text in str(error)]
            remedy = (
                "your access to it" if is_remote(self._path) else "its free space and permissions"
            )
            raise UserError(
                f"Cannot save a checkpoint in {self._path} ({(causes or [_gist(error)])[0]}). "
                f"Check {remedy}, then run the same command again."
            ) from error


class _NoOrbaxTracebacks(logging.Filter):
    """Each of Orbax's threads logs the traceback of an error that we then report once."""

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.exc_info:
            return True
        return "orbax" not in f"{record.pathname} {record.msg} {record.exc_info[1]}"


@functools.cache
def _hide_late_callbacks() -> None:
    """After an error, TensorStore's other transfers report to an event loop that Orbax closed."""
    show = sys.unraisablehook

    def hook(event: "sys.UnraisableHookArgs") -> None:
        if event.object is not None or str(event.exc_value) != "Event loop is closed":
            show(event)

    sys.unraisablehook = hook


def _entries(path: PathLike, pattern: str) -> list[epath.Path]:
    parent = epath.Path(path, CHECKPOINTS)
    # In a bucket, a folder exists only while it holds something.
    found = parent.iterdir() if parent.exists() else ()
    return [entry for entry in found if re.fullmatch(pattern, entry.name)]


def _is_complete(folder: epath.Path) -> bool:
    return folder.is_dir() and ocp.utils.is_checkpoint_finalized(folder)


def _is_copy(folder: epath.Path) -> bool:
    """Whether a folder with a number for a name, such as a date, holds some other step."""
    try:
        step = json.loads((folder / "progress" / "metadata").read_bytes())["step"]
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return False
    return folder.name.isdecimal() and int(folder.name) != step


def _checkpoint(path: PathLike, step: int) -> epath.Path:
    # TensorStore takes no relative path.
    return epath.Path(path if is_remote(path) else os.path.abspath(path), CHECKPOINTS, str(step))


def _chosen_step(path: PathLike) -> int:
    if not (steps := checkpoint_steps(path)):
        raise UserError(f"{path} holds no checkpoint yet. Train until the first one is saved.")
    progress = read_progress(path, steps[-1])
    best: Any = progress.get("best_step")
    # The starting weights are the best only once later ones have been scored.
    is_unrivalled = best == 0 and not (progress["validations_without_gain"] or progress["plateaus"])
    return best if best in steps and not is_unrivalled else steps[-1]


@contextlib.contextmanager
def _reading(path: epath.Path) -> Iterator[None]:
    try:
        with buckets.explained(path):
            yield
    except UserError:
        raise
    except Exception as error:  # Orbax wraps TensorStore's errors in a bare Exception.
        raise UserError(
            f"Cannot read {path} ({_gist(error)}). Restore it from a copy; "
            "or, if it is a checkpoint, remove that step's folder to use the one before."
        ) from error


def _gist(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:120]
