"""Audio as (channels, samples): checking a caller's, and fitting it to a model's channels."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxsep.audio.decoders.source import MAX_CHANNELS, RATES
from jaxsep.errors import UserError

Audio = Float[np.ndarray, "channels samples"]
"""One signal on the host, with full scale at 1."""

_MOST_USUAL_CHANNELS = 8
# Left and right pairs in the standard order of each layout. Centre and bass channels have none.
_PAIRS = {
    2: [(0, 1)],
    3: [(0, 1)],
    4: [(0, 1), (2, 3)],
    5: [(0, 1), (3, 4)],
    6: [(0, 1), (4, 5)],
    7: [(0, 1), (5, 6)],
    8: [(0, 1), (4, 5), (6, 7)],
}


class ChannelGroups:
    """Deals `channels` into groups of `width` and back, so that none is mixed down or lost.

    Left and right stay together for a stereo model. Any other channel fills a group by itself.
    """

    def __init__(self, channels: int, width: int) -> None:
        groups: list[tuple[int, ...]] = []
        if channels == width:
            groups.append(tuple(range(channels)))
        elif width == 2:
            groups.extend(_PAIRS.get(channels, []))
        alone = sorted(set(range(channels)).difference(*groups))
        self.members = np.array(groups + [(channel,) * width for channel in alone])
        self._channels = channels

    def __len__(self) -> int:
        return len(self.members)

    def split(self, audio: np.ndarray) -> np.ndarray:
        """(..., channels, samples) to (..., groups, width, samples)."""
        return audio[..., self.members, :]

    def join(self, grouped: np.ndarray) -> np.ndarray:
        """(..., groups, width, samples) to (..., channels, samples), averaging the copies."""
        copies = (grouped[..., self.members == channel, :] for channel in range(self._channels))
        return np.stack([each.mean(axis=-2) for each in copies], axis=-2)


def match_channels(audio: np.ndarray, channels: int) -> np.ndarray:
    """Mixes (..., any channels, samples) down, or copies it up, to `channels`."""
    if audio.shape[-2] == channels:
        return audio
    if channels == 2:
        return ChannelGroups(audio.shape[-2], 2).split(audio).mean(axis=-3)
    return np.repeat(audio.mean(axis=-2, keepdims=True), channels, axis=-2)


def stereo_mix(speakers: Sequence[str]) -> np.ndarray:
    """The (2, channels) matrix of ITU-R BS.775 for FFmpeg's loudspeaker names, such as "FL".

    Centre and surround are 3 dB down, and the bass channel is left out.
    """

    def gain(speaker: str, side: str, other: str) -> float:
        if speaker.startswith("LFE") or other in speaker:
            return 0
        return 1 if speaker == f"F{side}" else 0.5**0.5

    sides = (("L", "R"), ("R", "L"))
    return np.array([[gain(each, *side) for each in speakers] for side in sides], np.float32)


def checked_audio(audio: ArrayLike, name: str) -> np.ndarray:
    """Float32 (channels, samples)."""
    array = np.asarray(audio)
    if array.dtype.kind != "f" and array.dtype.name != "bfloat16":
        raise UserError(f"{name} is of type {array.dtype}. Give floats, with full scale at 1.")
    if array.ndim not in (1, 2) or not array.size:
        raise UserError(f"{name} has shape {array.shape}. Give (channels, samples), not empty.")
    array = np.atleast_2d(array).astype(np.float32, copy=False)
    channels, samples = array.shape
    if channels > max(samples, _MOST_USUAL_CHANNELS):
        raise UserError(
            f"{name} has shape {array.shape}, which looks transposed. "
            "Give (channels, samples): pass its .T."
        )
    if channels > MAX_CHANNELS:
        raise UserError(f"{name} has {channels} channels. The limit is {MAX_CHANNELS}.")
    if not np.isfinite(array).all():
        raise UserError(f"{name} holds NaN or infinite samples.")
    return array


def checked_rate(rate: Any) -> int:
    if not isinstance(rate, numbers.Real) or rate % 1 or int(float(rate)) not in RATES:
        raise UserError(f"sample_rate must be whole Hz, {RATES[0]} to {RATES[-1]}, not {rate!r}.")
    return int(float(rate))
