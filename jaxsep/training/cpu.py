"""What a run does with the host's cores: they are its devices, or they make its input.

`train.tune_cpu` asks for the first. A small model's operations are too short to be worth sharing
among cores, so each core becomes a device with its own examples. Its buffers are the same at every
step, so the allocator keeps them.
"""

import logging
import multiprocessing
import os
import socket

import jax
import numpy as np

from jaxsep.checkpoints import runs
from jaxsep.data.sampling.batches import example_bytes
from jaxsep.data.sampling.workers import Resources, choose_workers, free_memory
from jaxsep.runtime import hosts
from jaxsep.runtime.allocator import keep_freed_memory
from jaxsep.settings import override
from jaxsep.training.config import Config

logger = logging.getLogger(__name__)

_MOST_CORES = 8192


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
    if workdir is None or not runs.is_run(workdir) or not any(runs.checkpoint_steps(workdir)):
        return None
    return Config(**runs.read_run_config(workdir)).train.batch_size


def cores() -> int:
    return len(_core_numbers())


def input_workers(config: Config) -> int:
    """`data.workers`, chosen here if it is None. Every host must call this."""
    have = None if jax.default_backend() == "cpu" else _resources()
    if config.data.workers is not None:
        return config.data.workers
    # A daemon, such as a worker of a process pool, may not start processes.
    if have is None or multiprocessing.current_process().daemon:
        return 0
    rows = (config.train.batch_size or 0) // jax.process_count() or have.devices
    size = rows * example_bytes(config.data, config.model)
    workers, limit = choose_workers(config.data, size, have)
    logger.info("Input: %d worker(s), for %s. data.workers sets another number.", workers, limit)
    return workers


def _resources() -> Resources:
    """This process's share of its host. A core is split among the processes that may use it."""
    mine = np.isin(np.arange(_MOST_CORES), list(_core_numbers()))
    host = np.array(socket.gethostname().encode(), "S256")
    neighbours = hosts.gather(mine)[hosts.gather(host) == host]
    share = round((1 / neighbours.sum(axis=0)[mine]).sum(), 6)
    memory, shared = (size // len(neighbours) for size in free_memory())
    return Resources(jax.local_device_count(), int(share), memory, shared)


def _core_numbers() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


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
