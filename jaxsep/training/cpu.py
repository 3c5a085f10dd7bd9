"""Setting a CPU up for a small model, which `train.tune_cpu` asks for.

A small model's operations are too short to be worth sharing among cores, so each core becomes a
device with its own examples. Its buffers are the same at every step, so the allocator keeps them.
"""

import os

import jax

from jaxsep.allocator import keep_freed_memory
from jaxsep.checkpoints import runs
from jaxsep.settings import override
from jaxsep.training.config import Config


def tune(config: Config, workdir: runs.PathLike | None = None) -> Config:
    """The config with the same global batch. Call this before JAX computes anything.

    Devices that the user or a cluster has set up stay as they are.
    """
    if not config.train.tune_cpu:
        return config
    train = config.train
    batch = train.batch_size or _stored_batch(workdir) or train.batch_per_device
    split = _make_devices(max(n for n in range(1, min(cores(), batch) + 1) if batch % n == 0))
    if jax.default_backend() != "cpu":
        return config
    keep_freed_memory()
    return override(config, {"train.batch_size": batch}) if split else config


def _stored_batch(workdir: runs.PathLike | None) -> int | None:
    if workdir is None or not runs.is_run(workdir) or not runs.checkpoint_steps(workdir):
        return None
    return Config(**runs.read_run_config(workdir)).train.batch_size


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _make_devices(count: int) -> bool:
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "host_platform_device_count" in flags
    if chosen or jax.distributed.is_initialized():
        return False
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:  # JAX has already started.
        return False
    return True
