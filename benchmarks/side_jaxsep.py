"""Our side of `cpu.py`."""

import dataclasses
import functools
import logging
import os
import platform
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import Work, serve

import jaxsep
from jaxsep.attention import windowed_sink_attention
from jaxsep.checkpoints.exported import save_model
from jaxsep.checkpoints.torch.convert import save_torch
from jaxsep.models.registry import create_model
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.flops import count_flops
from jaxsep.models.weights import arrays_of
from jaxsep.settings import override
from jaxsep.training import cpu
from jaxsep.training.config_files import load_config
from jaxsep.training.state import initial_state
from jaxsep.training.step import Controls, make_step

TRAINED = "mel_roformer:mir1k"
OP = jax.jit(functools.partial(windowed_sink_attention, window=10, sinks=8))


def write_models(folder: str) -> dict[str, int]:
    """Random weights at the published size, and the FLOPs of a chunk."""
    full = RoFormerConfig()
    wsa = dataclasses.replace(full, window=10, sinks=8)
    save_torch(Path(folder, "full.ckpt"), create_model(full))
    save_model(Path(folder, "wsa.safetensors"), model := create_model(wsa))
    save_model(Path(folder, "wsa-int8.safetensors"), model, int8=True)
    save_model(Path(folder, "fast.safetensors"), create_model(load_config("wsa:fast").model))
    return {"full": count_flops(full).total, "wsa": count_flops(wsa).total}


def write_small_models(folder: str) -> dict:
    """The model whose training is timed, with its settings, and a quick one for long audio."""
    config = load_config(TRAINED)
    save_torch(Path(folder, "trained.ckpt"), create_model(config.model))
    save_model(Path(folder, "small.safetensors"), create_model(load_config("wsa:small").model))
    return dataclasses.asdict(config)


def versions() -> str:
    return f"Python {platform.python_version()}, JAX {jax.__version__}"


def chunk(model: str, mixture: str, output: str, precision: str, cores: int | None = None) -> Work:
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    logging.basicConfig(format="    %(message)s")
    logging.getLogger("jaxsep").setLevel(logging.INFO)  # For what `auto` chose.
    separator, audio = jaxsep.load(model, precision=precision), np.load(mixture)
    separator.forward(audio)
    return lambda: np.save(output, separator.forward(audio))


def attention(shape: list[int], streaming: bool) -> Work:
    """The op, or for scale a sum that reads and writes as much as it must."""
    qkv, function = _operands(shape), jax.jit(lambda q, k, v: q + k + v) if streaming else OP
    function(*qkv).block_until_ready()
    return lambda: function(*qkv).block_until_ready()


def _operands(shape: list[int]) -> list[jax.Array]:
    random = np.random.default_rng(0)
    return [jnp.asarray(random.standard_normal(shape, np.float32)) for _ in range(3)]


def training_step(model: str, batch_file: str, tuned: bool) -> Work:
    """With Adam for every weight, as on PyTorch's side."""
    config = cpu.tune(override(load_config(TRAINED), {"train.muon": (), "train.tune_cpu": tuned}))
    loaded, devices = jaxsep.load(model).model, jax.device_count()
    config = override(config, {"model.bands": loaded.config.bands})
    step, state = make_step(config), initial_state(config, arrays_of(loaded))
    batch = {name: x.reshape(devices, -1, *x.shape[1:]) for name, x in np.load(batch_file).items()}
    controls = Controls(*(np.full(devices, x) for x in (np.int32(0), np.float32(1e-4), False)))

    def work() -> float:
        nonlocal state
        state, report = jax.block_until_ready(step(state, {}, batch, controls))
        return float(report.values["loss"])

    work()
    return work


if __name__ == "__main__":
    serve(globals())
