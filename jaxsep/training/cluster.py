"""Joining the other hosts of a job, and failing together with them."""

import contextlib
import os
from collections.abc import Iterator

import jax
import numpy as np
from jax._src import cloud_tpu_init
from jax.experimental import multihost_utils

from jaxsep.errors import UserError
from jaxsep.models.base import DEVICE_AXIS

_MESSAGE_BYTES = 1024


def initialize(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Starts `jax.distributed` from the arguments, under Slurm, or on a Cloud TPU pod.

    Anywhere else it does nothing, and asks no service. Call it before JAX computes anything.
    """
    if (coordinator, processes, process_id) != (None, None, None):
        options = _explicit(coordinator, processes, process_id)
    elif _under_slurm():
        options = {"cluster_detection_method": "slurm"}
    elif _on_tpu_pod():
        options = {}
    else:
        return
    if not jax.distributed.is_initialized():
        # That service would swallow SIGTERM, which the trainer handles itself.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(**options)
        _connect()


def is_primary() -> bool:
    """Whether this host is the one that writes."""
    return jax.process_index() == 0


def gather(value: np.ndarray) -> np.ndarray:
    """Every host's `value`, stacked. Every host must call this."""
    if jax.process_count() == 1:
        return value[None]
    # As bytes, because JAX would round 64-bit numbers.
    rows = multihost_utils.process_allgather(np.frombuffer(value.tobytes(), np.uint8))
    return np.frombuffer(rows.tobytes(), value.dtype).reshape(-1, *value.shape)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Waits for all hosts, and raises on all of them if one met a `UserError` in the block."""
    message = np.zeros((), f"S{_MESSAGE_BYTES}")
    try:
        yield
    except UserError as error:
        message[...] = str(error).encode(errors="replace")
        gather(message)
        raise
    for host, text in enumerate(gather(message)):
        if text:
            raise UserError(f"on host {host}: {text.decode(errors='replace')}")


def _connect() -> None:
    """Opens the CPUs' connections now, while the hosts are in step.

    Gloo opens them at the first collective, and gives a late host only 30 s. Listing the data or
    compiling can put hosts further apart than that.
    """
    if jax.process_count() > 1 and jax.default_backend() == "cpu":
        # On JAX 0.12, a launch that finds its collectives in the cache can hang in them.
        jax.config.update("jax_enable_compilation_cache", False)
        gather(np.zeros(()))
        total = jax.pmap(lambda x: jax.lax.psum(x, DEVICE_AXIS), DEVICE_AXIS)
        total(np.ones(jax.local_device_count())).block_until_ready()


def _explicit(coordinator: str | None, processes: int | None, process_id: int | None) -> dict:
    if coordinator is None or processes is None or process_id is None:
        raise UserError("Give --coordinator, --num-processes and --process-id together.")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise UserError(f"--coordinator takes HOST:PORT, as in node1:1234, not {coordinator!r}.")
    if not 0 <= process_id < processes:
        raise UserError(
            f"--process-id counts from 0 and must be below --num-processes {processes}."
        )
    # JAX listens on every interface, which a job on one machine has no use for.
    loopback = host in ("localhost", "127.0.0.1", "[::1]")
    return {
        "coordinator_address": coordinator,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": coordinator if loopback else None,
    }


def _under_slurm() -> bool:
    """Only `srun` sets the step's node list: a batch script's own shell is one process."""
    return "SLURM_STEP_NODELIST" in os.environ and int(os.environ.get("SLURM_NTASKS", 1)) > 1


def _on_tpu_pod() -> bool:
    """JAX found TPU chips on the PCI bus, and nothing says that this host is alone."""
    if not cloud_tpu_init.running_in_cloud_tpu_vm or os.environ.get("JAX_PLATFORMS") == "cpu":
        return False
    if hosts := os.environ.get("TPU_PROCESS_ADDRESSES") or os.environ.get("TPU_WORKER_HOSTNAMES"):
        return "," in hosts or "MEGASCALE_COORDINATOR_ADDRESS" in os.environ
    return "TPU_SKIP_MDS_QUERY" not in os.environ
