"""The RoFormer's settings."""

import dataclasses
import itertools
from typing import ClassVar, Literal, Self

from pydantic import NonNegativeInt, PositiveInt

from jaxsep.attention.op import backend_name
from jaxsep.audio.stft import Stft
from jaxsep.errors import UserError
from jaxsep.models.base import ModelConfig, Window
from jaxsep.settings import Probability, settings

Band = tuple[NonNegativeInt, PositiveInt]


@settings
class RoFormerConfig(ModelConfig):
    """A `RoFormer`'s settings. The defaults are `kim-vocals`, except that it has no `zero_dc`."""

    architecture: Literal["roformer"] = "roformer"
    """The model's name in stored files."""

    n_fft: PositiveInt = 2048
    """The STFT's size, in samples."""
    hop: PositiveInt = 441
    """Samples from one frame to the next."""
    win_length: PositiveInt | None = None
    """The STFT's window; None for `n_fft`."""
    stft_normalized: bool = False
    """Whether the STFT is divided by the square root of `n_fft`, as by `torch.stft`."""
    zero_dc: bool = True
    """Whether the output's lowest bin is silenced."""

    bands: PositiveInt | tuple[Band, ...] = 60
    """A number of mel bands, or each band's (first bin, last bin + 1). Bands may overlap."""

    dim: PositiveInt = 384
    """The width of a token, which is one band of one frame."""
    depth: PositiveInt = 6
    """Blocks, each a transformer along time and then one along frequency."""
    heads: PositiveInt = 8
    """Attention heads in each layer."""
    head_dim: PositiveInt = 64
    """The width of a head. It must be even."""
    time_depth: PositiveInt = 1
    """Layers in a block's transformer along time."""
    freq_depth: PositiveInt = 1
    """Layers in a block's transformer along frequency."""
    linear_depth: NonNegativeInt = 0
    """Layers of linear attention, over all frames and bands, that open each block."""
    norm: Literal["each", "final"] = "each"
    """Normalise after each transformer (Mel-Band) or once after the last (Band-Split)."""
    skip_connection: bool = False
    """Whether each block also receives the sum of all earlier blocks' outputs."""
    mask_hidden_layers: NonNegativeInt = 2
    """Hidden tanh layers in each band's mask estimator."""
    mask_expansion: PositiveInt = 4
    """The width of the mask estimator's hidden layers, in multiples of `dim`."""

    window: NonNegativeInt | None = None
    """A frame attends to those within `window // 2` of it; None for all frames."""
    sinks: NonNegativeInt = 0
    """Learned tokens before the frames, which attend to every frame and which every frame sees."""
    pooled_sinks: bool = False
    """Whether each layer's sinks are instead the means of equal parts of its frames."""

    attention_dropout: Probability = 0.0
    """The dropout rate of the attention layers, in training."""
    feed_forward_dropout: Probability = 0.0
    """The dropout rate of the feed-forward layers, in training."""
    dtype: Literal["float32", "bfloat16"] = "float32"
    """The type that matrix products run in. Weights, STFT, softmax and norms stay float32."""
    remat: bool = False
    """Whether the backward pass recomputes each layer instead of keeping its activations."""
    attention_backend: Literal["dense", "xla", "cpu", "tpu", "gpu", "mosaic_gpu"] | None = None
    """None picks by the platform being compiled for."""
    features: Literal["complex", "magnitude"] = "complex"
    """What a token is made from. A small model learns much faster from magnitudes.

    It then gives real gains in place of a complex mask, and its bands must lie side by side.
    """

    device_fields: ClassVar = ("dtype", "attention_backend")
    run_fields: ClassVar = ("remat", "attention_dropout", "feed_forward_dropout")
    resizable_fields: ClassVar = ("stems", "sinks")
    cuttable_fields: ClassVar = ("depth", "dim", "heads", "mask_expansion")
    mask_fields: ClassVar = ("features",)
    stem_modules: ClassVar = "heads"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.head_dim % 2:
            raise UserError(f"head_dim must be even for the rotary embedding, not {self.head_dim}.")
        if not self.hop < (self.win_length or self.n_fft) <= self.n_fft:
            raise UserError("the STFT needs hop < win_length <= n_fft.")
        if max(self.attention_dropout, self.feed_forward_dropout) == 1:
            raise UserError("a dropout rate must be below 1.")
        if not isinstance(self.bands, int):
            _check_cover(self.bands, self.stft.bins)
            apart = any(a[1] != b[0] for a, b in itertools.pairwise(self.bands))
            if apart and self.features == "magnitude":
                raise UserError(
                    "bands: with magnitude features, each must start where the last one stops. "
                    "List them so, or give a number."
                )

    @property
    def stft(self) -> Stft:
        return Stft(self.n_fft, self.hop, self.win_length, self.stft_normalized)

    @property
    def learned_sinks(self) -> int:
        return 0 if self.pooled_sinks else self.sinks

    @property
    def mask_widths(self) -> list[int]:
        """Of the mask estimator's input, then of each of its hidden layers."""
        return [self.dim] + [self.dim * self.mask_expansion] * self.mask_hidden_layers

    @property
    def attention_window(self) -> Window:
        return Window(self.window, self.sinks)

    def with_window(self, size: int) -> Self:
        return dataclasses.replace(self, window=size)

    @property
    def backend_in_use(self) -> str:
        return backend_name(self.attention_backend)

    @property
    def linear_in_length(self) -> bool:
        return self.window is not None

    @property
    def look_ahead(self) -> int | None:
        if self.window is None or self.linear_depth:
            return None
        return self.depth * self.time_depth * (self.window // 2)

    @property
    def default_overlap(self) -> int:
        """Half a chunk, or under a window the reach of the layers to one side, if that is less.

        Magnitudes are relative to the whole chunk, so no window shortens their reach.
        """
        if self.window is None or self.features == "magnitude":
            return super().default_overlap
        reach = self.depth * self.time_depth * (self.window // 2) * self.hop + self.n_fft
        return min(reach, super().default_overlap)


def _check_cover(bands: tuple[Band, ...], bins: int) -> None:
    covered = 0
    for start, stop in sorted(bands):
        if start >= stop:
            raise UserError(f"bands: ({start}, {stop}) holds no bin.")
        if start > covered:
            raise UserError(f"bands: no band holds bin {covered}.")
        covered = max(covered, stop)
    if covered != bins:
        raise UserError(f"bands: they cover {covered} bins, but the STFT has {bins}.")
