"""Changing the sample rate, of a whole signal or of one that arrives in blocks."""

import functools
import math

import numpy as np
import soxr


class Resampler:
    """Resamples the last axis of consecutive blocks, whose other axes have `shape`."""

    def __init__(self, source_rate: int, target_rate: int, shape: tuple[int, ...]) -> None:
        self._stream = None
        if source_rate != target_rate:
            self._stream = soxr.ResampleStream(source_rate, target_rate, math.prod(shape))

    def push(self, block: np.ndarray, *, last: bool = False) -> np.ndarray:
        """The samples that are ready. The filter holds some back until the `last` block."""
        block = np.asarray(block, np.float32)
        if self._stream is None:
            return block
        *shape, samples = block.shape
        interleaved = np.ascontiguousarray(block.reshape(math.prod(shape), samples).T)
        result = self._stream.resample_chunk(interleaved, last=last)
        return result.T.reshape(*shape, len(result))


@functools.cache
def longest_wait(source_rate: int, target_rate: int) -> float:
    """The most seconds by which a `Resampler`'s output trails its input.

    soxr works in blocks of sizes that it does not state, so this times it on silence. A tenth is
    added for the rare moments at which all its stages wait at once.
    """
    if source_rate == target_rate:
        return 0
    resampler = Resampler(source_rate, target_rate, ())
    block = np.zeros(8 * max(source_rate // target_rate, 1), np.float32)
    given = np.cumsum([0] + [len(resampler.push(block)) for _ in range(4000)])
    taken = np.arange(1, len(given) + 1) * len(block)
    return 1.1 * float(np.max(taken / source_rate - given / target_rate))


def resample(audio: np.ndarray, source_rate: int, target_rate: int) -> np.ndarray:
    """Resamples the last axis with no delay, to the nearest whole number of samples."""
    audio = np.asarray(audio, np.float32)
    if source_rate == target_rate:
        return audio
    *shape, samples = audio.shape
    # soxr keeps channels apart if it is given them so, which saves interleaving them and back.
    channels = np.ascontiguousarray(audio.reshape(math.prod(shape), samples))
    result = soxr.resample(channels.T, source_rate, target_rate)
    return result.T.reshape(*shape, len(result))
