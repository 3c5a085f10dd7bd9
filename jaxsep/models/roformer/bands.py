"""Band layouts: which STFT bins each band holds."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from jaxsep.errors import UserError
from jaxsep.models.roformer.config import Band, RoFormerConfig

# The published Band-Split RoFormer's widths in bins, for an FFT of 2048.
BAND_SPLIT_WIDTHS = (2,) * 24 + (4,) * 12 + (12,) * 8 + (24,) * 8 + (48,) * 8 + (128, 129)


def fixed_bands(widths: Sequence[int]) -> tuple[Band, ...]:
    """Bands of the given widths, side by side."""
    return tuple(itertools.pairwise(itertools.accumulate(widths, initial=0)))


@functools.cache
def mel_bands(sample_rate: int, n_fft: int, count: int) -> tuple[Band, ...]:
    """The bins under each of librosa's mel filters, with the first and last bin forced in."""
    import librosa.filters  # Slow to import, and stored models carry their bands.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Empty filters get our own message below.
        inside = librosa.filters.mel(sr=sample_rate, n_fft=n_fft, n_mels=count) > 0
    inside[0, 0] = inside[-1, -1] = True
    if not inside.any(axis=1).all():
        raise UserError(f"bands: {count} mel bands are too many for an FFT of {n_fft}. Use fewer.")
    return tuple((int(bins[0]), int(bins[-1]) + 1) for bins in map(np.flatnonzero, inside))


def bands_of(config: RoFormerConfig) -> tuple[Band, ...]:
    if not isinstance(config.bands, int):
        return config.bands
    bands = mel_bands(config.sample_rate, config.n_fft, config.bands)
    if config.features == "complex":
        return bands
    # Each mel band ends where the next begins.
    return tuple(itertools.pairwise(sorted({start for start, _ in bands} | {config.stft.bins})))


@dataclasses.dataclass(frozen=True)
class BandGroup:
    """Neighbouring bands of like width, which run as one batch padded to the widest.

    A bin has `per_bin` features. A group's weights are stored *packed*: its bands' features one
    after another, with no padding.
    """

    first: int
    bands: tuple[Band, ...]
    per_bin: int

    def __len__(self) -> int:
        return len(self.bands)

    @property
    def span(self) -> slice:
        """The group's place among all bands."""
        return slice(self.first, self.first + len(self))

    @property
    def widths(self) -> np.ndarray:
        return np.array([(stop - start) * self.per_bin for start, stop in self.bands])

    @property
    def widest(self) -> int:
        return int(self.widths.max())

    @property
    def starts(self) -> tuple[int, ...]:
        """Each band's first feature in a frame of the spectrum."""
        return tuple(start * self.per_bin for start, _ in self.bands)

    @property
    def valid(self) -> np.ndarray:
        """(bands, widest): where the padded form holds a feature."""
        return np.arange(self.widest) < self.widths[:, None]

    @property
    def unpack(self) -> np.ndarray:
        """(bands, widest): the packed index of each place in the padded form."""
        return np.cumsum(self.valid).reshape(self.valid.shape) - 1

    @property
    def features(self) -> np.ndarray:
        """For each packed feature, its index in a frame of the spectrum."""
        return np.concatenate([np.arange(*np.multiply(band, self.per_bin)) for band in self.bands])


def group_bands(config: RoFormerConfig) -> list[BandGroup]:
    """Cuts the bands into runs whose widest is at most twice their narrowest.

    A few batches compile far faster than sixty separate layers. Stored weights follow these groups,
    so the rule is part of the checkpoint format.
    """
    bands, groups, first = bands_of(config), [], 0
    for end in range(1, len(bands) + 1):
        widths = [stop - start for start, stop in bands[first : end + 1]]
        if end == len(bands) or max(widths) > 2 * min(widths):
            groups.append(BandGroup(first, bands[first:end], 2 * config.channels))
            first = end
    return groups
