"""Whether a folder holds a run to go on with, and whether the config is still that run's."""

import contextlib
import os
from typing import Any

import jax
import numpy as np
from etils import epath

from jaxsep.checkpoints import runs
from jaxsep.checkpoints.catalogue import PUBLISHED
from jaxsep.checkpoints.load import is_bundled
from jaxsep.errors import UserError
from jaxsep.runtime import hosts
from jaxsep.settings import leaves, override, to_dict
from jaxsep.training import precision, transfer
from jaxsep.training.config import Config
from jaxsep.training.run.metrics_log import METRICS

# These change what a run learns, so its log records when they changed.
RECORDED = ("train.learning_rate", "train.validate_every")
# Other fields that may differ on resuming: a run's length, speed and logging. The paths of the data
# and the teacher may too, since those are checked by their contents.
MAY_CHANGE = {
    "data.root",
    "data.more_roots",
    "data.valid_root",
    "data.teacher_stems",
    "train.teacher",
    "train.more_teachers",
    "data.prefetch",
    "data.threads",
    "data.workers",
    "model.attention_backend",
    "model.remat",
    "train.batch_per_device",
    "train.checkpoint_every",
    "train.init_config",
    "train.keep_checkpoints",
    "train.log_every",
    "train.max_skipped",
    "train.micro_batch_size",
    "train.own_fields",
    "train.profile",
    "train.steps",
    "train.tune_cpu",
    "train.written_fields",
}


def with_absolute_paths(config: Config) -> Config:
    """So that the stored config means the same from any folder. Names such as `demo` stay."""

    def absolute(path: str | None) -> str | None:
        if not path or path.lower() in ("demo", *PUBLISHED) or runs.is_remote(path):
            return path
        is_path = os.path.exists(path) or os.sep in path or "." in path
        return os.path.abspath(os.path.expanduser(path)) if is_path else path

    def model(path: str | None) -> str | None:
        return path if path and is_bundled(path) else absolute(path)

    changes: dict[str, Any] = {"train.more_teachers": list(map(model, config.train.more_teachers))}
    for name in ("teacher", "teacher_config", "init", "init_config"):
        changes[f"train.{name}"] = model(getattr(config.train, name))
    changes["data.root"] = absolute(config.data.root)
    changes["data.more_roots"] = list(map(absolute, config.data.more_roots))
    changes["data.valid_root"] = absolute(config.data.valid_root)
    changes["data.extra_roots"] = [
        (absolute(root), weight) for root, weight in config.data.extra_roots
    ]
    return override(config, changes)


def run_folder(workdir: runs.PathLike) -> epath.Path:
    text = os.path.expanduser(workdir)
    if runs.is_remote(text) and not text.startswith("gs://"):
        raise UserError(f"--workdir takes a folder or a gs:// path, not {text}.")
    return epath.Path(text)


def check_folder(folder: epath.Path) -> None:
    """Refuses a folder in which a run would overwrite something else's files."""
    for name in () if runs.is_run(folder) else (runs.CONFIG, runs.CHECKPOINTS, METRICS):
        if (folder / name).exists():
            raise UserError(
                f"{folder} has a {name}, but is no run of ours. Choose another --workdir."
            )


def latest_step(folder: epath.Path) -> int:
    """The step to go on from, or 0. Every host must call this."""
    steps = hosts.gather(np.array(max(runs.checkpoint_steps(folder), default=0)))
    if len(set(steps)) > 1:
        raise UserError(f"The hosts see different checkpoints in {folder}. Use a shared --workdir.")
    return int(steps[0])


def data_fingerprint(folder: epath.Path) -> str | None:
    """That of the run in the folder. None if there is none, or a later check will say why not."""
    if not runs.is_run(folder):
        return None
    with contextlib.suppress(UserError):
        if steps := runs.checkpoint_steps(folder):
            return runs.read_progress(folder, steps[-1]).get("data_fingerprint")
    return None


def continuing(stored: Config, config: Config, folder: epath.Path) -> Config:
    """`config`, with what it leaves open decided as it was for the run. Refuses any other."""
    train = config.train
    if not stored.train.written_fields:  # Such a run took those fields from its teacher.
        config = override(config, {"train.written_fields": ()})
    adopts = train.source and type(stored.model) is type(config.model)
    config = transfer.adopt_architecture(config, stored.model if adopts else None)
    decided = {
        "train.batch_size": train.batch_size or stored.train.batch_size,
        "train.precision": stored.train.precision if train.precision == "auto" else train.precision,
    }
    config = precision.settled(override(config, decided), jax.local_devices()[0])
    check_unchanged(stored, config, folder)
    return config


def check_unchanged(stored: Config, config: Config, folder: epath.Path) -> None:
    before, after = dict(leaves(to_dict(stored))), dict(leaves(to_dict(config)))
    changes = [
        f"{name} ({_short(before.get(name))} to {_short(after.get(name))})"
        for name in after | before
        if name not in {*MAY_CHANGE, *RECORDED} and before.get(name) != after.get(name)
    ]
    if changes:
        more = f" and {len(changes) - 6} more" if len(changes) > 6 else ""
        raise refusal(folder, f"other settings: {', '.join(changes[:6])}{more}")


def recorded_changes(folder: epath.Path, config: Config) -> dict[str, list[Any]]:
    """The value in the folder and the new one, for each field of `RECORDED` that differs."""
    stored = Config(**runs.read_run_config(folder))
    before, after = dict(leaves(to_dict(stored))), dict(leaves(to_dict(config)))
    return {name: [before[name], after[name]] for name in RECORDED if before[name] != after[name]}


def refusal(folder: epath.Path, what: str) -> UserError:
    return UserError(
        f"{folder} was started with {what}.\n"
        "Put them back, or choose a new --workdir and give this one to --init."
    )


def _short(value: Any) -> str:
    text = str(value)
    return text if len(text) <= 60 else f"{text[:25]}...{text[-30:]}"
