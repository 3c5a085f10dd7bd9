"""A model whose output is known exactly, and files to give it."""

import os
from pathlib import Path
from typing import Literal

import jax.numpy as jnp
import soundfile
from flax import nnx

from jaxsep.models.base import Estimate, Model, ModelConfig
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.settings import settings
from tests.helpers import noise, tiny_roformer_config


@settings
class ToyConfig(ModelConfig):
    architecture: Literal["toy"] = "toy"
    sample_rate: int = 8000
    chunk_size: int = 1000
    gains: tuple[float, ...] = (1.0,)
    """One for each stem."""
    action: Literal["gain", "level", "left", "rectify", "reference", "nan"] = "gain"

    @property
    def uses_references(self):
        return self.action == "reference"


class Toy(Model):
    config: ToyConfig

    def __init__(self, config, *, rngs=None):
        self.config = config
        self.gains = nnx.Param(jnp.array(config.gains))

    def __call__(self, mixture, *, key=None, references=None):
        x = mixture[:, None]
        result = {
            "gain": lambda: x,
            "level": lambda: jnp.broadcast_to(x.mean(-1, keepdims=True), x.shape),
            "left": lambda: x.at[:, :, 1].set(0),
            "rectify": lambda: jnp.maximum(x, 0),
            "reference": lambda: references,
            "nan": lambda: x * jnp.nan,
        }[self.config.action]()
        return Estimate(result * self.gains[...][:, None, None])


def toy(*gains, **fields):
    return Toy(ToyConfig(gains=gains or (1.0,), **fields))


def tiny_wsa():
    """Its weights are noise, which unlike the real initialisers needs no compiling."""
    config = tiny_roformer_config(window=4, sinks=2)
    shapes = arrays_of(abstract_model(config))
    arrays = {name: 3 * noise(*a.shape, seed=i) for i, (name, a) in enumerate(shapes.items())}
    return model_from_arrays(config, arrays)


def song(path, seed=0, samples=3000, gain=1):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    audio = gain * noise(2, samples, seed=seed)
    soundfile.write(os.fsencode(path), audio.T, 8000, "FLOAT", format="WAV")
    return audio


def heard(path):
    return soundfile.read(os.fsencode(path), dtype="float32", always_2d=True)[0].T


def tracks(folder="out"):
    return sorted(str(path.parent.relative_to(folder)) for path in Path(folder).rglob("vocals.*"))
