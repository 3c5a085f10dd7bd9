"""`Stream`: blocks of any length, rate and channel count in, and stems out."""

import contextlib
import copy
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxsep.audio.channels import checked_audio, checked_rate
from jaxsep.audio.decoders.source import MAX_CHANNELS
from jaxsep.audio.resample import Resampler, longest_wait
from jaxsep.errors import UserError
from jaxsep.models.base import ModelConfig
from jaxsep.runtime.forks import check_not_forked
from jaxsep.separation.chunks import Backlog, Options, pad_to
from jaxsep.separation.engine import Engine
from jaxsep.separation.runner import Runner
from jaxsep.separation.stream.sliding import Sliding
from jaxsep.separation.stream.steps import Steps
from jaxsep.stems import ByStem, asked_output

LOUDEST = 1e9
"""Larger samples are no audio, and could overflow within a model's state."""
_DEMO_RATE = 44100


class Stream:
    """Separates a live signal. `Separator.stream` makes one.

    Joined, its outputs have the input's length and are not shifted. They do not depend on how the
    input is cut into blocks. It keeps the weights that the model had when it was made.

    Args:
        runner: The model, in its precision. Streams of one runner share weights and programs.
        sample_rate: In Hz.
        channels: How many each block has.
        latency: The most seconds by which output may trail input. None is the model's own reach.
        stems: The stems to give. None is all, and for a model of one stem the rest too.

    Attributes:
        latency: The seconds by which output trails input, at most. Computing time comes on top.
        stems: The names of the stems that it gives.
        cost: How many times as much audio the model hears as in `separate`. At most 1 for a
            windowed model, which hears each frame once.
        slides: Whether the model keeps no state, and so hears its last chunk again at every step.

    Example:
        ```python
        stream = jaxsep.load("small").stream(48000, 2, latency=0.2)
        for block in blocks:
            play(stream.push(block)["accompaniment"])
        play(stream.flush()["accompaniment"])
        ```
    """

    def __init__(
        self,
        runner: Runner,
        sample_rate: int,
        channels: int,
        latency: float | None = None,
        stems: Sequence[str] | None = None,
    ) -> None:
        config = self._config = runner.config
        self.sample_rate, self.channels = checked_rate(sample_rate), _checked_channels(channels)
        engine = Engine([runner], Options(), stems)
        self.stems = engine.stems
        outputs: list[Any] = [asked_output(name, config.stems, config.rest) for name in self.stems]
        heads = runner.heads_for(output.head for output in outputs)
        self._outputs = [output._replace(head=heads.index(output.head)) for output in outputs]
        rates = self.sample_rate, config.sample_rate
        resampling = _resampling_wait(config, self.sample_rate)
        kind = Sliding if config.look_ahead is None else Steps
        delay = allowed_delay(latency, kind.least_delay(config), config, self.sample_rate)
        engine.settle(_demo_blocks, _DEMO_RATE)
        # A copy keeps these weights, in this form, whatever the runner goes on to do.
        self._method = kind(copy.copy(runner), heads, self.channels, delay)
        self.latency: float = self._method.delay / config.sample_rate + resampling
        self.cost: float = self._method.cost
        self.slides = kind is Sliding
        self._there = Resampler(*rates, (self.channels,))
        self._back = Resampler(*rates[::-1], (len(heads), self.channels))
        self._nothing = np.zeros((len(heads), self.channels, 0), np.float32)
        self._mixture, self._estimates = Backlog(), Backlog()
        self._flat = self._ended = False

    def push(self, block: ArrayLike) -> dict[str, np.ndarray]:
        """Takes the next samples. A block that is refused leaves the stream as it was.

        Args:
            block: Floats with full scale at 1, as (channels, samples) or for mono (samples,).
                It may have any length, and is not kept.

        Returns:
            The samples of each stem that are now final, which may be none.
        """
        if self._ended:
            raise UserError("this stream was flushed, and takes no more. Make a new one.")
        checked, self._flat = self._checked(block), np.ndim(block) == 1
        return self._advance(checked, last=False)

    def flush(self) -> dict[str, np.ndarray]:
        """Ends the stream.

        Returns:
            The rest of each stem.
        """
        last, self._ended = not self._ended, True
        return self._advance(np.zeros((self.channels, 0), np.float32), last)

    def _advance(self, block: np.ndarray, last: bool) -> dict[str, np.ndarray]:
        check_not_forked()
        config, mixture, estimates = self._config, self._mixture, self._estimates
        nothing = self._nothing
        mixture.append(block)
        estimates.append(nothing)
        if block.size or last:
            for estimate in self._method.push(self._there.push(block, last=last), last):
                estimates.append(self._back.push(estimate))
        if last:
            estimates.append(
                pad_to(self._back.push(nothing, last=True), mixture.end - estimates.end)
            )
        ready = min(mixture.end, estimates.end)
        heard, heads = mixture.take(ready), estimates.take(ready)
        stems = [heard - heads[o.head] if o.is_rest else heads[o.head] for o in self._outputs]
        shaped = (stem[0] if self._flat else stem for stem in stems)
        return ByStem(zip(self.stems, shaped, strict=True), config.stems, config.rest)

    def _checked(self, block: ArrayLike) -> np.ndarray:
        array = np.atleast_2d(np.asarray(block))
        if array.ndim != 2 or len(array) != self.channels:
            hint = ": pass its .T" if array.shape[1:] == (self.channels,) else ""
            raise UserError(
                f"block has shape {np.shape(block)}. Give ({self.channels}, samples){hint}."
            )
        if array.size and np.abs(checked_audio(array.ravel(), "block")).max() > LOUDEST:
            raise UserError(f"block has samples beyond {LOUDEST:g}. Scale it: full scale is 1.")
        return array.astype(np.float32)  # A copy, since sound cards reuse their buffers.


def allowed_delay(latency: Any, least: int, config: ModelConfig, sample_rate: int) -> int | None:
    """The part of `latency` that is left for the model, in its own samples."""
    if latency is None:
        return None
    if not isinstance(latency, numbers.Real) or not math.isfinite(latency):
        raise UserError(f"latency must be a number of seconds, not {latency!r}.")
    rate, resampling = config.sample_rate, _resampling_wait(config, sample_rate)
    delay = math.floor(min(float(latency) - resampling, 1e6) * rate + 1e-6)
    if delay < least:
        seconds = math.ceil((least / rate + resampling) * 1000) / 1000
        raise UserError(
            f"a latency of {float(latency):g} s cannot be had. "
            f"The least for this model at {sample_rate} Hz is {seconds:g} s."
        )
    return delay


def _resampling_wait(config: ModelConfig, rate: int) -> float:
    """In seconds, to the model's rate and back."""
    return longest_wait(rate, config.sample_rate) + longest_wait(config.sample_rate, rate)


def _checked_channels(channels: Any) -> int:
    if not isinstance(channels, numbers.Integral) or not 1 <= int(channels) <= MAX_CHANNELS:
        raise UserError(f"channels must be a whole number, 1 to {MAX_CHANNELS}, not {channels!r}.")
    return int(channels)


def _demo_blocks() -> Iterator[np.ndarray]:
    """What `auto` checks itself on, since a stream has no audio yet. Without it, float32 runs."""
    from jaxsep.audio.decode import read
    from jaxsep.data.layouts import demo_clip

    with contextlib.suppress(UserError):
        yield read(demo_clip(), stream=0)[0]
