"""The layers with weights for each band: the band split and the mask estimator.

Spectra here are (features, tokens), a token being one frame of one example, so that picking a
band's features moves whole rows.
"""

import dataclasses
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsep.models.layers import Linear, Packable, matmul, uniform, unit_length
from jaxsep.models.packed import Packed, dense
from jaxsep.models.roformer.band_rows import Padded, merge_bands, pack_bands, pad_bands, take_bands
from jaxsep.models.roformer.bands import BandGroup, group_bands
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.native.ops import A, in_inference
from jaxsep.runtime.platform import current_platform

Features = Float[Array, "features tokens"]
Embeddings = Float[Array, "bands tokens dim"]

# Up to this many tokens, an accelerator runs all bands as one batch. Padding them all to the widest
# adds 4% to a published model's operations, and saves four fifths of the products to compile.
ONE_BATCH_TOKENS = 8192


class _SplitGroup(nnx.Module):
    def __init__(self, config: RoFormerConfig, group: BandGroup, *, rngs: nnx.Rngs) -> None:
        self.group = group
        fan_in = np.repeat(group.widths, group.widths)
        self.gain = nnx.Param(jnp.ones(len(fan_in)))
        self.kernel = uniform(rngs, (len(fan_in), config.dim), fan_in[:, None])
        self.bias = uniform(rngs, (len(group), config.dim), group.widths[:, None])

    def weights(self) -> tuple[Array, Array]:
        """The kernel, with the norm's gain in it, and the bias."""
        widths = self.group.widths
        gain = self.gain[...] * np.sqrt(np.repeat(widths, widths), dtype=np.float32)
        return self.kernel[...] * gain[:, None], self.bias[...]


class BandSplit(nnx.Module):
    """Normalises each band and projects it to the model's width."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.dtype = config.dtype
        self.groups = nnx.List(_SplitGroup(config, g, rngs=rngs) for g in group_bands(config))

    def __call__(self, spectrum: Features) -> Embeddings:
        def project(group: BandGroup, kernel: Array, bias: Array) -> Embeddings:
            x = unit_length(take_bands(spectrum, group), axis=1).swapaxes(1, 2).astype(self.dtype)
            return matmul(x, pad_bands(kernel, group)) + bias[:, None].astype(self.dtype)

        batches = _batches(self.groups, spectrum.shape[1])
        return jnp.concatenate([project(group, *weights) for group, weights in batches])


class _MaskLinear(Linear):
    # A tanh has no outliers, and turning nine tenths of the weights would slow loading.
    turned = False


class _MaskGroup(Packable):
    turned = _MaskLinear.turned

    def __init__(self, config: RoFormerConfig, group: BandGroup, *, rngs: nnx.Rngs) -> None:
        self.group = group
        sizes = config.mask_widths
        self.hidden = nnx.List(
            _MaskLinear(*pair, stack=(len(group),), rngs=rngs) for pair in itertools.pairwise(sizes)
        )
        # The middle axis holds a feature's value and its gate.
        self.kernel = uniform(rngs, (len(group.features), 2, sizes[-1]), sizes[-1])
        self.bias = uniform(rngs, (len(group.features), 2), sizes[-1])

    def weights(self) -> tuple[list[Linear], Array, Array]:
        return list(self.hidden), self.kernel[...], self.bias[...]

    def to_matrices(self, kernel: A) -> A:
        """One for each band, padded to the widest."""
        return kernel[self.group.unpack].reshape(len(self.group), -1, kernel.shape[-1]).mT

    def from_matrices(self, matrices: A) -> A:
        return matrices.mT.reshape(*self.group.valid.shape, 2, -1)[self.group.valid]

    def infer(self, x: Embeddings, unroll: bool) -> Padded:
        """The masks from packed weights or through the CPU kernels, which have no gradients."""

        def band(args: tuple[Array, list[Linear], Packed | Array, Array]) -> Array:
            x, hidden, kernel, bias = args
            for layer in hidden:
                x = dense(x, *layer.weights(), tanh=True)
            return dense(x, kernel, bias.ravel()).astype(jnp.float32)

        def gated(y: Float[Array, "tokens outputs"]) -> Features:
            return _gated(y.T.reshape(-1, 2, len(y)))

        kernel, bias = self.kernel.get_value(), pad_bands(self.bias[...], self.group)
        kernel = kernel if isinstance(kernel, Packed) else self.to_matrices(kernel)
        bands = x[self.group.span], list(self.hidden), kernel, bias
        if _in_one_batch(x.shape[1]):
            return jax.vmap(lambda args: gated(band(args)))(bands)
        if not unroll:
            return jax.lax.map(lambda args: gated(band(args)), bands)
        each = (jax.tree.map(operator.itemgetter(i), bands) for i in range(len(self.group)))
        return jax.vmap(gated)(jnp.stack([band(args) for args in each]))


class MaskEstimator(nnx.Module):
    """One stem's mask: a tanh network for each band, ending in a gated linear unit."""

    def __init__(self, config: RoFormerConfig, *, rngs: nnx.Rngs) -> None:
        self.remat = config.remat
        self.groups = nnx.List(_MaskGroup(config, g, rngs=rngs) for g in group_bands(config))

    def band_masks(self, x: Embeddings) -> Features:
        """Every band's mask, one after another."""
        return pack_bands(self._padded_masks(x))

    def __call__(self, x: Embeddings, unroll: bool = False) -> Features:
        """The mask on the spectrum: where bands overlap, their mean.

        `unroll` suits a few tokens: a loop over the bands would copy each one's weights.
        """
        return merge_bands(self._padded_masks(x, unroll))

    def _padded_masks(self, x: Embeddings, unroll: bool = False) -> list[tuple[BandGroup, Padded]]:
        def band(args: tuple[Array, list[Linear], Array, Array]) -> Features:
            x, hidden, kernel, bias = args
            for layer in hidden:
                x = jnp.tanh(layer(x))
            y = matmul(x, kernel.reshape(-1, x.shape[-1]).T).T.reshape(*bias.shape, -1)
            return _gated(y + bias[..., None])

        packed = isinstance(self.groups[0].kernel.get_value(), Packed)
        if packed or (in_inference() and x.dtype == jnp.float32):
            return [(layer.group, layer.infer(x, unroll)) for layer in self.groups]
        tokens, masks = x.shape[1], []
        for group, (hidden, kernel, bias) in _batches(self.groups, tokens):
            kernel, bias = pad_bands(kernel.astype(x.dtype), group), pad_bands(bias, group)
            bands = x[group.span], hidden, kernel, bias
            if unroll or _in_one_batch(tokens):
                padded = jax.vmap(band)(bands)
            else:  # One band at a time stays in a CPU's cache, and bounds a long input's memory.
                padded = jax.lax.map(jax.checkpoint(band) if self.remat else band, bands)
            masks.append((group, padded))
        return masks


def _gated(y: Float[Array, "features 2 tokens"]) -> Features:
    value, gate = jnp.unstack(y, axis=1)
    return value * jax.nn.sigmoid(gate)


def _in_one_batch(tokens: int) -> bool:
    return current_platform() != "cpu" and tokens <= ONE_BATCH_TOKENS


def _batches(layers: Sequence[Any], tokens: int) -> list[tuple[BandGroup, Any]]:
    """The bands that run together, with their weights."""
    if not _in_one_batch(tokens):
        return [(layer.group, layer.weights()) for layer in layers]
    bands = tuple(band for layer in layers for band in layer.group.bands)
    weights = jax.tree.map(lambda *x: jnp.concatenate(x), *(layer.weights() for layer in layers))
    return [(dataclasses.replace(layers[0].group, bands=bands), weights)]
