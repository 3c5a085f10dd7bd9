"""The `model:` section of a community YAML: the arguments of msst's two RoFormer classes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pydantic import NonNegativeInt, PositiveInt

from jaxsep.checkpoints.limits import check_size
from jaxsep.checkpoints.torch.layout import Variant
from jaxsep.errors import UserError, suggestion
from jaxsep.models.roformer.bands import BAND_SPLIT_WIDTHS, fixed_bands, mel_bands
from jaxsep.models.roformer.config import Band
from jaxsep.settings import Probability, settings

# These choose kernels, shape the training loss or are unused, so they cannot change a separation.
_HARMLESS = {
    "dim_freqs_in",
    "flash_attn",
    "match_input_audio_length",
    "multi_stft_hop_size",
    "multi_stft_normalized",
    "multi_stft_resolution_loss_weight",
    "multi_stft_resolutions_window_sizes",
    "multi_stft_window_fn",
    "sage_attention",
    "use_torch_checkpoint",
}
_HANN = (None, "torch.hann_window")
# Options that choose a variant of the RoFormer, with the value that switches it off.
_SWITCHES = {
    "num_residual_streams": (1, Variant.HYPER_CONNECTIONS),
    "use_pope": (False, Variant.POPE),
    "use_shared_bias": (False, Variant.SHARED_BIASES),
    "use_value_residual_learning": (False, Variant.VALUE_RESIDUAL),
}
# Options that are fields of our config under another name, or the same one.
FIELDS = {
    "dim": "dim",
    "depth": "depth",
    "heads": "heads",
    "dim_head": "head_dim",
    "time_transformer_depth": "time_depth",
    "freq_transformer_depth": "freq_depth",
    "linear_transformer_depth": "linear_depth",
    "mlp_expansion_factor": "mask_expansion",
    "skip_connection": "skip_connection",
    "attn_dropout": "attention_dropout",
    "ff_dropout": "feed_forward_dropout",
    "stft_n_fft": "n_fft",
    "stft_hop_length": "hop",
    "stft_win_length": "win_length",
    "stft_normalized": "stft_normalized",
    "zero_dc": "zero_dc",
}


@settings
class Options:
    """What the two classes share. All defaults here are msst's."""

    dim: PositiveInt
    depth: PositiveInt
    stereo: bool = False
    num_stems: PositiveInt = 1
    heads: PositiveInt = 8
    dim_head: PositiveInt = 64
    time_transformer_depth: PositiveInt = 2
    freq_transformer_depth: PositiveInt = 2
    linear_transformer_depth: NonNegativeInt = 0
    mask_estimator_depth: NonNegativeInt
    mlp_expansion_factor: PositiveInt = 4
    skip_connection: bool = False
    attn_dropout: Probability
    ff_dropout: Probability
    sample_rate: PositiveInt = 44100
    stft_n_fft: PositiveInt = 2048
    stft_hop_length: PositiveInt = 512
    stft_win_length: PositiveInt = 2048
    stft_normalized: bool = False
    zero_dc: bool = True

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if field.name != "freqs_per_bands":
                check_size(field.name, getattr(self, field.name))

    @property
    def bands(self) -> tuple[Band, ...]:
        raise NotImplementedError

    @property
    def mask_hidden_layers(self) -> int:
        raise NotImplementedError


@settings
class MelOptions(Options):
    num_bands: PositiveInt = 60
    mask_estimator_depth: NonNegativeInt = 1
    attn_dropout: Probability = 0.1
    ff_dropout: Probability = 0.1

    @property
    def bands(self) -> tuple[Band, ...]:
        return mel_bands(self.sample_rate, self.stft_n_fft, self.num_bands)

    @property
    def mask_hidden_layers(self) -> int:
        return self.mask_estimator_depth


@settings
class BandSplitOptions(Options):
    freqs_per_bands: tuple[PositiveInt, ...] = BAND_SPLIT_WIDTHS
    mask_estimator_depth: PositiveInt = 2
    attn_dropout: Probability = 0.0
    ff_dropout: Probability = 0.0

    @property
    def bands(self) -> tuple[Band, ...]:
        return fixed_bands(self.freqs_per_bands)

    @property
    def mask_hidden_layers(self) -> int:
        return self.mask_estimator_depth - 1


def parse_options(section: Mapping[Any, Any], mel: bool) -> Options:
    """The options that we know, over the class's defaults. `check_supported` judges the rest."""
    kind = MelOptions if mel else BandSplitOptions
    try:
        return kind(**{key: value for key, value in section.items() if key in _names(kind)})
    except UserError as error:
        raise UserError(f"model.{error}") from None


def check_supported(section: Mapping[Any, Any]) -> None:
    """Refuses, by name, an option that could change the result and that we do not implement."""
    known = _names(MelOptions) | _names(BandSplitOptions) | _HARMLESS
    for key, value in section.items():
        if key in _SWITCHES:
            off, variant = _SWITCHES[key]
            if value != off:
                raise UserError(f"model.{key}: {variant.refusal}")
        elif key == "stft_window_fn":
            if value not in _HANN:
                raise UserError(f"model.{key}: only {_HANN[-1]} is supported.")
        elif key not in known:
            hint = suggestion(str(key), known)
            hint = hint if hint.endswith("?") else "Remove it if you know that it does not."
            raise UserError(f"model.{key} is unknown, and could change the result. {hint}")


def _names(kind: type[Options]) -> set[str]:
    return {field.name for field in dataclasses.fields(kind)}
