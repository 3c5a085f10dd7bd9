"""The band split and mask estimator of a RoFormer whose `features` are magnitudes.

It hears the channels as their *mid*, which is their mean, and their *sides*, which are the rest.
It gives one real gain to each. Neighbouring bands of one width share their weights.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from einops import rearrange
from flax import nnx
from jaxtyping import Array, Complex, Float

from jaxsep.models.layers import Linear, uniform
from jaxsep.models.roformer.bands import bands_of
from jaxsep.models.roformer.config import RoFormerConfig

Spectrum = Complex[Array, "batch channels frames bins"]
Grid = Float[Array, "bands batch frames dim"]
Gains = Float[Array, "batch 2 frames bins"]
Frames = Float[Array, "batch frames values"]
Context = Callable[[Frames], Frames]
"""From some frames' values, those of all the frames that they are compared with."""

# These constants, and those in `features`, are part of the checkpoint format.
MOST_CELLS = 128
"""A wider band is heard and masked in cells of several bins."""
FEATURES = 3
_LOUDNESS = 0.15
"""The exponent of power."""
_NO_POWER = 1e-30
_SILENT = 1e-4
"""Of the mean power. A frame with less counts for no mean."""
_UNHEARD = 1e-6
"""Of the level. A frame with less is given the usual loudness, or it would draw attention."""


class Run(NamedTuple):
    """Neighbouring bands of one width."""

    start: int
    bands: int
    width: int

    @property
    def step(self) -> int:
        """The bins in a cell."""
        return -(-self.width // MOST_CELLS)

    @property
    def cells(self) -> int:
        """In each band."""
        return -(-self.width // self.step)

    def to_cells(self, x: Float[Array, "*batch bins"]) -> Float[Array, "*batch cells"]:
        """The run's part of the last axis, as the mean of each cell."""
        x = x[..., self.start : self.start + self.bands * self.width]
        if self.step == 1:
            return x
        x = x.reshape(*x.shape[:-1], self.bands, self.width)
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -self.width % self.step)])
        return x.reshape(*x.shape[:-2], -1, self.step).mean(axis=-1)


def runs_of(config: RoFormerConfig) -> list[Run]:
    by_width = itertools.groupby(bands_of(config), lambda band: band[1] - band[0])
    groups = ((width, list(bands)) for width, bands in by_width)
    return [Run(bands[0][0], len(bands), width) for width, bands in groups]


def count_cells(config: RoFormerConfig) -> int:
    return sum(run.bands * run.cells for run in runs_of(config))


def own_frames(x: Frames) -> Frames:
    return x


def features(
    spectrum: Spectrum, config: RoFormerConfig, context: Context = own_frames
) -> Float[Array, "batch frames 3 cells"]:
    """For each cell: the mid's loudness, that less its mean, and the sides' share of the power.

    None depends on the input's level. `context` is called once.
    """
    parts = jnp.stack([spectrum.real, spectrum.imag], axis=1)
    mid = parts.mean(axis=2, keepdims=True)
    powers = [jnp.square(x).mean(axis=2).sum(axis=1) for x in (mid, parts - mid)]
    # Music falls by about 4.5 dB an octave. Undoing that lets bands share weights.
    hertz = np.fft.rfftfreq(config.n_fft, 1 / config.sample_rate)
    tilt = (1 + (hertz / 200) ** 1.5).astype(np.float32)
    of_mid, of_sides = (
        jnp.concatenate([run.to_cells(power * tilt) for run in runs_of(config)], axis=-1)
        for power in powers
    )
    total, loudness = of_mid + of_sides, jnp.exp(_LOUDNESS * jnp.log(of_mid + _NO_POWER))
    power = total.mean(axis=-1, keepdims=True)
    frames = context(jnp.concatenate([loudness, power], axis=-1))
    # Silence, such as padding, is left out of the means: all else would stand out from it.
    sounds = frames[..., -1:] > _SILENT * frames[..., -1:].mean(axis=1, keepdims=True)
    means = frames.sum(1, keepdims=True, where=sounds) / sounds.sum(1, keepdims=True).clip(1)
    usual, level = means[..., :-1], means[..., -1:] + _NO_POWER
    scale, heard = level**-_LOUDNESS, power > _UNHEARD * level
    loudness = jnp.where(heard, loudness, usual)
    share = jnp.where(heard, of_sides / (total + 1e-6 * level), 0)
    return jnp.stack([3 * (scale * loudness - 0.7), 4 * scale * (loudness - usual), 3 * share], 2)


def with_gains(
    spectrum: Spectrum, gains: Float[Array, "batch stems 2 frames bins"]
) -> Complex[Array, "batch stems channels frames bins"]:
    of_mid, of_sides = gains[:, :, :1], gains[:, :, 1:]

    def scaled(x: Array) -> Array:
        mid = x.mean(axis=2, keepdims=True)
        return of_mid * mid + of_sides * (x - mid)

    return jax.lax.complex(scaled(spectrum.real[:, None]), scaled(spectrum.imag[:, None]))


class _SplitRun(nnx.Module):
    def __init__(self, config: RoFormerConfig, run: Run, *, rngs: nnx.Rngs) -> None:
        self.run = run
        self.linear = Linear(FEATURES * run.cells, config.dim, bias=False, rngs=rngs)
        self.bias = uniform(rngs, (run.bands, config.dim), config.dim / 4)

    def __call__(self, x: Float[Array, "batch frames 3 cells"]) -> Grid:
        x = rearrange(x, "b t kind (f cell) -> f b t (kind cell)", f=self.run.bands)
        return self.linear(x) + self.bias[...][:, None, None].astype(x.dtype)


class MagnitudeSplit(nnx.Module):
    """Projects each band's `features` to the model's width."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.config = config
        self.runs = nnx.List(_SplitRun(config, run, rngs=rngs) for run in runs_of(config))

    def __call__(self, spectrum: Spectrum, context: Context = own_frames) -> Grid:
        x = features(spectrum, self.config, context).astype(self.config.dtype)
        ends = np.cumsum([layer.run.bands * layer.run.cells for layer in self.runs])
        parts = zip(self.runs, jnp.split(x, ends[:-1], axis=-1), strict=True)
        return jnp.concatenate([layer(part) for layer, part in parts])


class _GainRun(nnx.Module):
    def __init__(self, config: RoFormerConfig, run: Run, *, rngs: nnx.Rngs) -> None:
        self.run = run
        sizes = config.mask_widths
        self.hidden = nnx.List(Linear(*pair, rngs=rngs) for pair in itertools.pairwise(sizes))
        self.last = Linear(sizes[-1], 2 * run.cells, rngs=rngs)

    def __call__(self, x: Grid) -> Gains:
        for layer in self.hidden:
            x = jnp.tanh(layer(x))
        # A gain starts low, as most of a mixture is not the stem, and reaches 1 without saturating.
        gains = 1.1 * jax.nn.sigmoid(self.last(x).astype(jnp.float32) - 1)
        gains = rearrange(gains, "f b t (part cell) -> b part t f cell", part=2)
        gains = jnp.repeat(gains, self.run.step, axis=-1)[..., : self.run.width]
        return jax.lax.collapse(gains, 3)


class GainEstimator(nnx.Module):
    """One stem's gains for the mid and the sides."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.runs = nnx.List(_GainRun(config, run, rngs=rngs) for run in runs_of(config))

    def __call__(self, x: Grid) -> Gains:
        ends = np.cumsum([layer.run.bands for layer in self.runs])
        parts = zip(self.runs, jnp.split(x, ends[:-1]), strict=True)
        return jnp.concatenate([layer(part) for layer, part in parts], axis=-1)
