"""Floating-point operations in a RoFormer's forward pass, at two for each multiply-add.

These are the matrix products of the transformers and the mask estimator. The band split, STFT,
norms and activations are left out.
"""

import dataclasses
import itertools
from typing import NamedTuple

from jaxsep.models.base import Reduction
from jaxsep.models.roformer.bands import bands_of
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.magnitudes import count_cells


class Flops(NamedTuple):
    layers: int
    """Projections and feed-forwards, and linear attention if there is any."""
    mask_estimator: int
    time_attention: int
    frequency_attention: int

    @property
    def total(self) -> int:
        return sum(self)


def count_flops(config: RoFormerConfig, samples: int | None = None) -> Flops:
    """For one input of `samples`, by default a chunk.

    Under a window, each frame counts as scoring `window + sinks` keys, as in the WSA paper.
    """
    frames = config.stft.frames(config.chunk_size if samples is None else samples)
    bands, length = len(bands_of(config)), frames + config.sinks
    tokens = frames + config.learned_sinks
    # Pooled sinks need only their keys and values.
    pooled = (length - tokens) * 2 * config.dim * config.heads * config.head_dim
    if config.window is None:
        time_scores = length**2
    else:
        time_scores = frames * min(max(config.window, 1) + config.sinks, length)
    time_layers = config.depth * config.time_depth
    per_score = 4 * config.heads * config.head_dim * config.depth
    return Flops(
        layers=2 * bands * (tokens * _layer_products(config) + pooled * time_layers),
        mask_estimator=2 * frames * len(config.stems) * _mask_weights(config),
        time_attention=per_score * config.time_depth * bands * time_scores,
        frequency_attention=per_score * config.freq_depth * tokens * bands**2,
    )


def reduction(config: RoFormerConfig) -> Reduction:
    own, full = count_flops(config), count_flops(dataclasses.replace(config, window=None, sinks=0))
    return Reduction(full.time_attention / own.time_attention, full.total / own.total)


def _layer_products(config: RoFormerConfig) -> int:
    """Multiply-adds for one token, in all layers."""
    inner = config.heads * config.head_dim
    shared = 4 * config.dim * inner + 8 * config.dim**2
    rotary = (config.time_depth + config.freq_depth) * (shared + config.dim * config.heads)
    linear = config.linear_depth * (shared + 2 * inner * config.head_dim)
    return config.depth * (rotary + linear)


def _mask_weights(config: RoFormerConfig) -> int:
    """In one stem's estimator.

    A band ends in a gate and a value for each real number, or in two gains for each cell.
    """
    bands = bands_of(config)
    widths = config.mask_widths
    hidden = sum(a * b for a, b in itertools.pairwise(widths))
    outputs = 4 * config.channels * sum(stop - start for start, stop in bands)
    if config.features == "magnitude":
        outputs = 2 * count_cells(config)
    return len(bands) * hidden + widths[-1] * outputs
