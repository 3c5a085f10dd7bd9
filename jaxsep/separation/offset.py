"""Finding a DC offset. Models never meet one in training, and it throws them off."""

import numpy as np

_SPANS = 16
_LEAST = 5e-4
"""Audio with a smaller offset, 66 dB below full scale, is left exactly as it is."""
_CERTAINTY = 3
"""How many times an offset must exceed the spread of the level from span to span."""
_SILENT_RUN = 65


def offset_of(chunks: np.ndarray, rate: int) -> np.ndarray | None:
    """The offset of each signal along the last axis, to subtract from it. None if none has one.

    An offset is a level that holds steady through a chunk, unlike the mean that bass leaves.
    Digital silence, as in a gap, has none.
    """
    # In a few milliseconds, an offset cannot be told from a low note.
    if chunks.shape[-1] < max(rate // 20, _SPANS):
        return None
    levels = np.array([_level(each) for each in chunks.reshape(-1, chunks.shape[-1])], np.float32)
    if not levels.any():
        return None
    return levels.reshape(*chunks.shape[:-1], 1) * ~silent_samples(chunks)


def _level(signal: np.ndarray) -> float:
    means = _tapered_mean(signal[: len(signal) // _SPANS * _SPANS].reshape(_SPANS, -1))
    if len(means := means[means != 0]) < _SPANS // 4:
        return 0
    level = float(np.median(means))
    spread = float(np.median(np.abs(means - level)))
    # Among few spans a small spread may be chance.
    if not max(_LEAST, _CERTAINTY * spread * _SPANS / len(means)) < abs(level) < 1:
        return 0
    # One long window is more exact, unless the level changes within it.
    exact = float(_tapered_mean(signal))
    return exact if abs(exact - level) <= 2 * spread else level


def _tapered_mean(audio: np.ndarray) -> np.ndarray:
    """Tapering keeps the bass out of the mean."""
    window = np.hanning(audio.shape[-1] + 2)[1:-1]
    return np.einsum("...n,n", audio, window / window.sum())


def silent_samples(audio: np.ndarray) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    return maximum_filter1d(minimum_filter1d(audio == 0, _SILENT_RUN), _SILENT_RUN)
