"""The layers with weights for each band: the band split and the mask estimator.

Spectra here are (features, tokens), a token being one frame of one example, so that picking a
band's features moves whole rows.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsep.models.layers import Linear, matmul, uniform, unit_length
from jaxsep.models.roformer.bands import BandGroup, group_bands
from jaxsep.models.roformer.config import RoFormerConfig

Features = Float[Array, "features tokens"]
Embeddings = Float[Array, "bands tokens dim"]


class _SplitGroup(nnx.Module):
    def __init__(self, config: RoFormerConfig, group: BandGroup, *, rngs: nnx.Rngs) -> None:
        self.group, self.dtype = group, config.dtype
        fan_in = np.repeat(group.widths, group.widths)
        self.gain = nnx.Param(jnp.ones(len(fan_in)))
        self.kernel = uniform(rngs, (len(fan_in), config.dim), fan_in[:, None])
        self.bias = uniform(rngs, (len(group), config.dim), group.widths[:, None])

    def __call__(self, spectrum: Features) -> Embeddings:
        group = self.group
        x = unit_length(spectrum[group.features[group.unpack]] * group.valid[..., None], axis=1)
        gain = self.gain[...][group.unpack] * np.sqrt(group.widths, dtype=np.float32)[:, None]
        kernel = self.kernel[...][group.unpack] * gain[..., None]
        x = x.swapaxes(1, 2).astype(self.dtype)
        return matmul(x, kernel) + self.bias[...][:, None].astype(self.dtype)


class BandSplit(nnx.Module):
    """Normalises each band and projects it to the model's width."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.groups = nnx.List(_SplitGroup(config, g, rngs=rngs) for g in group_bands(config))

    def __call__(self, spectrum: Features) -> Embeddings:
        return jnp.concatenate([group(spectrum) for group in self.groups])


class _MaskGroup(nnx.Module):
    def __init__(self, config: RoFormerConfig, group: BandGroup, *, rngs: nnx.Rngs) -> None:
        self.group, self.remat = group, config.remat
        sizes = [config.dim] + [config.dim * config.mask_expansion] * config.mask_hidden_layers
        self.hidden = nnx.List(
            Linear(*pair, stack=(len(group),), rngs=rngs) for pair in itertools.pairwise(sizes)
        )
        # The middle axis holds a feature's value and its gate.
        self.kernel = uniform(rngs, (len(group.features), 2, sizes[-1]), sizes[-1])
        self.bias = uniform(rngs, (len(group.features), 2), sizes[-1])

    def __call__(self, x: Embeddings) -> Features:
        def band(args: tuple[Array, list[Linear], Array, Array]) -> Features:
            x, hidden, kernel, bias = args
            for layer in hidden:
                x = jnp.tanh(layer(x))
            y = matmul(x, kernel.reshape(-1, x.shape[-1]).T).T.reshape(*bias.shape, -1)
            value, gate = jnp.unstack(y + bias[..., None], axis=1)
            return value * jax.nn.sigmoid(gate)

        unpack = self.group.unpack
        bands = (
            x[self.group.span],
            list(self.hidden),
            self.kernel[...][unpack],
            self.bias[...][unpack],
        )
        padded = jax.lax.map(jax.checkpoint(band) if self.remat else band, bands)
        return padded.reshape(-1, x.shape[1])[np.flatnonzero(self.group.valid)]


class MaskEstimator(nnx.Module):
    """One stem's mask: a tanh network for each band, ending in a gated linear unit."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.groups = nnx.List(_MaskGroup(config, g, rngs=rngs) for g in group_bands(config))

    def band_masks(self, x: Embeddings) -> Features:
        """Every band's mask, one after another."""
        return jnp.concatenate([group(x) for group in self.groups])

    def __call__(self, x: Embeddings) -> Features:
        """The mask on the spectrum: where bands overlap, their mean."""
        features = np.concatenate([layer.group.features for layer in self.groups])
        cover = np.bincount(features).astype(np.float32)
        return jax.ops.segment_sum(self.band_masks(x), features, len(cover)) / cover[:, None]
