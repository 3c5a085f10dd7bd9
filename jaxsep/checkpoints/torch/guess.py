"""A config for PyTorch weights that came without one."""

import itertools
import logging
from collections.abc import Sequence
from typing import Any

from jaxsep.checkpoints.limits import MAX_FFT
from jaxsep.checkpoints.torch.layout import Layout
from jaxsep.checkpoints.torch.msst_config import (
    COMMON_RATES,
    PUBLISHED_CHUNK_SECONDS,
    PUBLISHED_WINDOW,
    config_from_options,
    features_of,
    try_mel_bands,
)
from jaxsep.checkpoints.torch.msst_options import parse_options
from jaxsep.checkpoints.torch.msst_stems import assumed_stems
from jaxsep.errors import UserError
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.stems import assign_names

logger = logging.getLogger(__name__)

_FFT_SIZES = [n for odd in (1, 3, 5, 25) for k in range(4, 17) if (n := odd << k) <= MAX_FFT]


def guess_config(layout: Layout, name: str, names: Sequence[str] | None = None) -> RoFormerConfig:
    """Takes what shapes tell, and the published models' values for the rest, which it logs."""
    section = layout.options | (_mel_bands(layout) if layout.mel else _fixed_bands(layout))
    n_fft = section["stft_n_fft"]
    hop = 441 if n_fft == 2048 else n_fft // 4
    section |= {"stft_win_length": n_fft, "stft_hop_length": hop}
    options = parse_options(section | {"attn_dropout": 0, "ff_dropout": 0}, layout.mel)
    stems, rest = assign_names(names or assumed_stems(options.num_stems), options.num_stems)
    config = config_from_options(
        options,
        stems=stems,
        rest=rest,
        sample_rate=options.sample_rate,
        chunk_size=PUBLISHED_CHUNK_SECONDS * options.sample_rate,
        window=PUBLISHED_WINDOW if layout.sinks else None,
        sinks=layout.sinks,
    )
    logger.warning("%s has no YAML. %s", name, _account(config, layout.mel, bool(names)))
    return config


def _mel_bands(layout: Layout) -> dict[str, Any]:
    count = len(layout.features)
    for rate, channels, n_fft in itertools.product(COMMON_RATES, (2, 1), _FFT_SIZES):
        # Every bin lies in one mel band or in two.
        if not 1 <= sum(layout.features) / (2 * channels * (n_fft // 2 + 1)) <= 2:
            continue
        if features_of(try_mel_bands(rate, n_fft, count), channels) == layout.features:
            found = {"sample_rate": rate, "stft_n_fft": n_fft, "num_bands": count}
            return found | {"stereo": channels == 2}
    raise UserError(
        "its mel bands fit no usual sample rate and FFT size. Name its YAML with --model-config."
    )


def _fixed_bands(layout: Layout) -> dict[str, Any]:
    """The number of bins is odd, so a mono model has a band that cannot be split in two."""
    stereo = all(features % 4 == 0 for features in layout.features)
    widths = [features // (4 if stereo else 2) for features in layout.features]
    return {"stereo": stereo, "freqs_per_bands": widths, "stft_n_fft": 2 * (sum(widths) - 1)}


def _account(config: RoFormerConfig, mel: bool, is_named: bool) -> str:
    seen = [
        f"a {'stereo' if config.channels == 2 else 'mono'} "
        f"{'Mel-Band' if mel else 'Band-Split'} RoFormer",
        f"FFT {config.n_fft}",
    ]
    assumed = [
        *([] if is_named else [f"stems {' / '.join(config.stems)}"]),
        f"hop {config.hop}",
        f"{PUBLISHED_CHUNK_SECONDS} s chunks",
        "a full-length unnormalised STFT window",
        "zero_dc",
        "no skip connections",
    ]
    (seen if mel else assumed).append(f"{config.sample_rate} Hz")
    if config.sinks:
        seen.append(f"{config.sinks} sinks")
        assumed.append(f"attention window {config.window}")
    return (
        f"Its shapes show {', '.join(seen)}.\n"
        f"Assumed {', '.join(assumed)}. If that is wrong, name its YAML with --model-config."
    )
