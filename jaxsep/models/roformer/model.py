"""The RoFormer: STFT, band split, transformers along time and frequency in turn, masks."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from flax import nnx
from jaxtyping import Array

from jaxsep.arrays import Key, Maps, Mask, Mixture, Stems
from jaxsep.models.base import Estimate, Model, ModelConfig, Reduction, Stepper
from jaxsep.models.layers import RMSNorm, split_key, uniform
from jaxsep.models.roformer.band_layers import BandSplit, MaskEstimator
from jaxsep.models.roformer.band_rows import deinterleave, interleave
from jaxsep.models.roformer.bands import bands_of
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.cutting import cut
from jaxsep.models.roformer.flops import count_flops, reduction
from jaxsep.models.roformer.magnitudes import (
    Context,
    GainEstimator,
    Grid,
    MagnitudeSplit,
    Spectrum,
    own_frames,
    with_gains,
)
from jaxsep.models.roformer.streaming import RoFormerStepper
from jaxsep.models.roformer.transformer import Attention, LinearAttention, Transformer
from jaxsep.models.weights import arrays_of
from jaxsep.runtime.platform import TPU_SUBLANES, current_platform

_LayerMaps = dict[str, list[Array]]
_OUTER_LAYERS: dict[str, tuple[type, type]] = {
    "complex": (BandSplit, MaskEstimator),
    "magnitude": (MagnitudeSplit, GainEstimator),
}


class Blocks(nnx.Module):
    """All blocks, with their weights stacked so that one is compiled and scanned over."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.config = config
        transformer = functools.partial(Transformer, config, rngs=rngs)
        rotary = functools.partial(Attention, config, rngs=rngs)
        linear = functools.partial(LinearAttention, config, rngs=rngs)
        self.linear = transformer(config.linear_depth, linear) if config.linear_depth else None
        means = config.sinks - config.learned_sinks
        along_time = functools.partial(rotary, window=config.window, means=means)
        self.time = transformer(config.time_depth, along_time)
        self.frequency = transformer(config.freq_depth, functools.partial(rotary, window=None))

    def __call__(self, x: Grid, key: Key, observe: bool) -> tuple[Grid, _LayerMaps]:
        def step(carry: tuple, args: tuple[Blocks, Key]) -> tuple[tuple, _LayerMaps]:
            (x, earlier), (block, key) = carry, args
            x, maps = block._one(x, earlier, key, observe)
            return (x, None if earlier is None else earlier + x), maps

        earlier = x * 0 if self.config.skip_connection else None
        keys = None if key is None else jax.random.split(key, self.config.depth)
        (x, _), maps = jax.lax.scan(step, (x, earlier), (self, keys))
        return x, maps

    def _one(
        self, x: Grid, earlier: Grid | None, key: Key, observe: bool
    ) -> tuple[Grid, _LayerMaps]:
        linear_key, time_key, frequency_key = split_key(key, 3)
        if self.linear is not None:
            y, _ = self.linear(rearrange(x, "f b t d -> b (f t) d"), linear_key)
            x = rearrange(y, "b (f t) d -> f b t d", f=len(x))
        if earlier is not None:
            x += earlier
        x, time = self.time(x, time_key, observe)
        x, frequency = self.frequency(_unfused(x), frequency_key, observe, axis=0)
        return x, {"time": time, "frequency": frequency}


def _unfused(x: Grid) -> Grid:
    """Keeps a TPU's compiler from fusing the gradients of the two transformers.

    Where frames fill whole tiles, the transpose between them is a bitcast. Fusing across that
    aborts the compiler for some shapes, such as 2 examples of 64 frames in bfloat16.
    """
    _, batch, frames, _ = x.shape
    at_risk = x.dtype == jnp.bfloat16 and batch > 1 and frames % TPU_SUBLANES == 0
    return jax.lax.optimization_barrier(x) if at_risk and current_platform() == "tpu" else x


class RoFormer(Model):
    """The Mel-Band and Band-Split RoFormers, with full or windowed sink attention over time.

    It splits the STFT into bands, runs transformers along time and frequency in turn, and
    estimates a mask for each stem.

    Args:
        config: Its sizes, bands and attention window. `self.config` lists every band's bins.
        rngs: The source of its first weights.

    Example:
        ```python
        model = RoFormer(RoFormerConfig(dim=64, depth=2, window=10, sinks=8), rngs=nnx.Rngs(0))
        model(jnp.zeros((1, 2, 44100))).stems.shape  # (1, 1, 2, 44100)
        ```
    """

    config: RoFormerConfig

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        # The bands are spelt out, so that a stored model does not depend on librosa's version.
        bands = bands_of(config)
        self.config = config = dataclasses.replace(config, bands=bands)
        split, head = _OUTER_LAYERS[config.features]
        self.band_split = split(config, rngs=rngs)
        self.blocks = Blocks(config, rngs=rngs)
        self.final_norm = RMSNorm(config.dim) if config.norm == "final" else None
        self.heads = nnx.List(head(config, rngs=rngs) for _ in config.stems)
        shape = config.sinks, len(bands), config.dim
        self.sink_tokens = uniform(rngs, shape, config.dim) if config.learned_sinks else None

    def __call__(
        self, mixture: Mixture, *, key: Key = None, references: Stems | None = None
    ) -> Estimate:
        stft = self.config.stft
        spectrum = stft(mixture)
        x, _ = self.trunk(self.embed(spectrum), key)
        mask = self.mask(x)
        return Estimate(stft.inverse(self.masked(spectrum, mask), mixture.shape[-1]), mask)

    def masked(self, spectrum: Spectrum, mask: Mask) -> Mask:
        """Each stem's spectrum."""
        gains = self.config.features == "magnitude"
        masked = with_gains(spectrum, mask) if gains else spectrum[:, None] * mask
        if self.config.zero_dc:
            masked = jnp.where(jnp.arange(spectrum.shape[-1]) == 0, 0, masked)
        return masked

    def embed(self, spectrum: Spectrum, context: Context = own_frames) -> Grid:
        """The tokens. Magnitudes are taken relative to their means over the `context`."""
        if self.config.features == "magnitude":
            return self.band_split(spectrum, context)
        parts = jnp.stack([spectrum.real, spectrum.imag])
        x = self.band_split(interleave(rearrange(parts, "part b c t bin -> (c part) bin (b t)")))
        return rearrange(x, "f (b t) d -> f b t d", b=len(spectrum))

    def trunk(self, x: Grid, key: Key = None, observe: bool = False) -> tuple[Grid, _LayerMaps]:
        """The blocks, with learned sinks put before the frames and cut off again afterwards."""
        if self.sink_tokens is not None:
            sinks = rearrange(self.sink_tokens[...], "s f d -> f 1 s d").astype(x.dtype)
            x = jnp.concatenate([sinks.repeat(x.shape[1], axis=1), x], axis=2)
        x, maps = self.blocks(x, key, observe)
        x = x[:, :, self.config.learned_sinks :]
        return x if self.final_norm is None else self.final_norm(x), maps

    def mask(self, x: Grid, unroll: bool = False) -> Mask:
        """With magnitude features, real gains for the mid and the sides in place of channels."""
        if self.config.features == "magnitude":
            return jnp.stack([head(x) for head in self.heads], axis=1)
        tokens = rearrange(x, "f b t d -> f (b t) d")
        real, imaginary = rearrange(
            [deinterleave(head(tokens, unroll), 2 * self.config.channels) for head in self.heads],
            "stem (c part) bin (b t) -> part b stem c t bin",
            part=2,
            c=self.config.channels,
            b=x.shape[1],
        )
        return jax.lax.complex(real, imaginary)

    def stepper(self, frames: int, look_ahead: int) -> Stepper:
        return RoFormerStepper(self.config, frames, look_ahead)

    def cut(self, config: ModelConfig, saliency: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        assert isinstance(config, RoFormerConfig)
        return cut(self.config, config, jax.device_get(arrays_of(self)), saliency)

    def flops(self, samples: int) -> int:
        return count_flops(self.config, samples).total

    def flop_reduction(self) -> Reduction:
        return reduction(self.config)

    def attention_maps(self, mixture: Mixture) -> Maps:
        """A map for each layer, titled "time 1", "frequency 1" and so on. Sinks come first."""
        _, maps = self.trunk(self.embed(self.config.stft(mixture)), observe=True)
        return {
            f"{axis} {number}": weights
            for axis, layers in maps.items()
            for number, weights in enumerate(
                rearrange(layers, "layer block i j -> (block layer) i j"), start=1
            )
        }
