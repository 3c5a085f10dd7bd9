"""Band-Split RoFormer (Lu, Wang, Kong and Hung 2023), trained from scratch on vocals.

    python train.py --config configs/bs_roformer.py --data MUSDB18HQ

Cost: 160 M weights, the size of the published `viperx-vocals`. It is a job for many accelerators.
Score: the paper's figure is 9.80 dB SDR on MUSDB18-HQ, as the mean of four stems, for a smaller
model and no extra data. The recipe is that of mel_roformer.py, and we have not run it to the end.

    :mir1k   16 kHz mono, under 1 M weights, for a laptop; give --data MIR-1K.
             docs/results.md has its score
    :small   44.1 kHz stereo, under 4 M weights, for a laptop
"""

from collections.abc import Sequence

from jaxsep.models.roformer.bands import BAND_SPLIT_WIDTHS, fixed_bands
from jaxsep.settings import override
from jaxsep.training.config import Config
from jaxsep.training.config_files import load_config


def band_split(variant: str, widths: Sequence[int], **sizes: int) -> Config:
    """A variant of the Mel-Band config, with bands of these widths in bins, side by side."""
    model = {"bands": fixed_bands(widths), "norm": "final", "mask_hidden_layers": 1, **sizes}
    changes = {f"model.{name}": value for name, value in model.items()}
    return override(load_config(f"mel_roformer:{variant}"), changes)


variants = {
    "default": band_split("default", BAND_SPLIT_WIDTHS, dim=512, depth=12),
    "mir1k": band_split("mir1k", (8,) * 12 + (16,) * 6 + (32,) * 2 + (64,) * 3 + (65,)),
    "small": band_split("small", (8,) * 12 + (16,) * 6 + (32,) * 4 + (64,) * 3 + (448, 449)),
}
