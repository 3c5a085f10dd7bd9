"""A smaller RoFormer from a larger one: the blocks, heads and channels that matter most.

Muralidharan et al. (2024) prune language models so. A unit's importance here is the summed
saliency of the weights that read it.
"""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from jaxsep.models.roformer.bands import group_bands
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.magnitudes import runs_of

Weights = dict[str, np.ndarray]

# The axis of each array that runs over the residual stream's channels.
_CHANNEL_AXES = {
    r".*norm\.gain|band_split\..*\.(kernel|bias)|sink_tokens|.*\.(out|down)\.(kernel|bias)": -1,
    r".*\.(qkv|gates|up|hidden\.0)\.kernel": -2,
}
_LAST_MASK_LAYERS = {r"heads\.\d+\.groups\.\d+\.kernel": -1, r"heads\..*\.last\.kernel": -2}


def cut(
    source: RoFormerConfig,
    target: RoFormerConfig,
    weights: Mapping[str, np.ndarray],
    saliency: Mapping[str, np.ndarray],
) -> Weights:
    """The weights of `source` at the depth, width, heads and mask expansion of `target`."""
    cutter = _Cutter(dict(weights), dict(saliency))
    cutter.blocks(target.depth)
    for name in weights:
        if attention := re.fullmatch(r"(.+\.attention)\.out\.kernel", name):
            cutter.heads(attention[1], target.heads, source.head_dim)
        elif feed_forward := re.fullmatch(r"(.+)\.down\.kernel", name):
            cutter.hidden(f"{feed_forward[1]}.up", name, 4 * target.dim)
    for stem in range(len(source.stems)):
        if source.features == "magnitude":
            for index in range(len(runs_of(source))):
                cutter.gains(f"heads.{stem}.runs.{index}", target)
        else:
            for index, group in enumerate(group_bands(source)):
                cutter.mask(f"heads.{stem}.groups.{index}", group.widths, target)
    cutter.channels(target.dim, last_layer_too=not source.mask_hidden_layers)
    return cutter.weights


class _Cutter:
    """Cuts the saliency along with the weights, so that later choices count only what is left."""

    def __init__(self, weights: Weights, saliency: Weights) -> None:
        self.weights, self._saliency = weights, saliency

    def blocks(self, count: int) -> None:
        names = [name for name in self.weights if name.startswith("blocks.")]
        writers = [self._saliency[name] for name in names if re.search(r"(out|down)\.kernel", name)]
        kept = _best(np.sum([x.reshape(len(x), -1).sum(axis=1) for x in writers], axis=0), count)
        for name in names:
            self._keep(name, 0, kept)

    def heads(self, attention: str, count: int, width: int) -> None:
        rows = self._saliency[f"{attention}.out.kernel"].sum(axis=-1)
        kept = _best(rows.reshape(*rows.shape[:-1], -1, width).sum(axis=-1), count)
        features = (kept[..., None] * width + np.arange(width)).reshape(*kept.shape[:-1], -1)
        self._keep(f"{attention}.out.kernel", -2, features)
        thrice = np.concatenate([features + part * rows.shape[-1] for part in range(3)], axis=-1)
        self._keep(f"{attention}.qkv.kernel", -1, thrice)
        for name, axis in ("gates.kernel", -1), ("gates.bias", -1), ("log_temperature", -3):
            if f"{attention}.{name}" in self.weights:
                self._keep(f"{attention}.{name}", axis, kept)

    def hidden(self, writer: str, reader: str, count: int) -> None:
        kept = _best(self._saliency[reader].sum(axis=-1), count)
        self._keep(reader, -2, kept)
        self._keep_outputs(writer, kept)

    def mask(self, group: str, widths: np.ndarray, target: RoFormerConfig) -> None:
        """The last layer holds the bands' rows one after another, and its inputs last."""
        count, layers = target.dim * target.mask_expansion, target.mask_hidden_layers
        for index in range(1, layers):
            self.hidden(f"{group}.hidden.{index - 1}", f"{group}.hidden.{index}.kernel", count)
        if layers:
            rows = self._saliency[f"{group}.kernel"].sum(axis=1)
            kept = _best(np.add.reduceat(rows, np.cumsum(widths) - widths), count)
            self._keep(f"{group}.kernel", -1, np.repeat(kept, widths, axis=0))
            self._keep_outputs(f"{group}.hidden.{layers - 1}", kept)

    def gains(self, run: str, target: RoFormerConfig) -> None:
        layers = [f"{run}.hidden.{index}" for index in range(target.mask_hidden_layers)]
        for writer, reader in itertools.pairwise([*layers, f"{run}.last"]):
            self.hidden(writer, f"{reader}.kernel", target.dim * target.mask_expansion)

    def channels(self, count: int, last_layer_too: bool) -> None:
        patterns = _CHANNEL_AXES | (_LAST_MASK_LAYERS if last_layer_too else {})
        axes = {n: axis for n in self.weights for p, axis in patterns.items() if re.fullmatch(p, n)}
        readers = [self._saliency[name].sum(axis=-1) for name, axis in axes.items() if axis == -2]
        kept = _best(np.sum([x.reshape(-1, x.shape[-1]).sum(axis=0) for x in readers], 0), count)
        for name, axis in axes.items():
            self._keep(name, axis, kept)

    def _keep_outputs(self, layer: str, kept: np.ndarray) -> None:
        self._keep(f"{layer}.kernel", -1, kept)
        self._keep(f"{layer}.bias", -1, kept)

    def _keep(self, name: str, axis: int, kept: np.ndarray) -> None:
        """The last axis of `kept` holds the indices, and any others are the array's first."""
        for arrays in self.weights, self._saliency:
            moved = np.moveaxis(arrays[name], axis, -1)
            shape = *kept.shape[:-1], *[1] * (moved.ndim - kept.ndim), -1
            arrays[name] = np.moveaxis(np.take_along_axis(moved, kept.reshape(shape), -1), -1, axis)


def _best(scores: np.ndarray, count: int) -> np.ndarray:
    """Where the highest scores are along the last axis, in their own order."""
    return np.sort(np.argsort(-scores, axis=-1, kind="stable")[..., :count], axis=-1)
