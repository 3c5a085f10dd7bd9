"""Streaming a model that keeps state, a few frames of its STFT at a time."""

import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsep.audio.channels import ChannelGroups
from jaxsep.audio.stft import LEAST_WEIGHT, Stft
from jaxsep.errors import UserError
from jaxsep.models.base import Model, ModelConfig
from jaxsep.separation.chunks import Backlog, pad_to
from jaxsep.separation.engine import own_rest
from jaxsep.separation.offset import offset_of, silent_samples
from jaxsep.separation.runner import Runner
from jaxsep.separation.stream.program import Program

_STEP_SECONDS = 0.235
"""A step reads every weight, so shorter ones cost more for each second of audio."""


class Plan(NamedTuple):
    frames: int
    """In a step. Its first frame waits for its last."""
    look_ahead: int
    """The frames that come after a step's last before that is final."""


def plan_within(config: ModelConfig, delay: int | None) -> Plan:
    """Shares out what the STFT leaves of `delay`, in samples. None is the model's reach."""
    reach, chunk = config.look_ahead or 0, _stft(config).frames(config.chunk_size)
    usual = min(math.ceil(_STEP_SECONDS * config.sample_rate / _stft(config).hop), reach + 1)
    if delay is None:
        return Plan(usual, reach)
    spare = (delay - Steps.least_delay(config)) // _stft(config).hop
    # Most goes to the step. A long one is cheaper, and its earlier frames look ahead within it.
    look_ahead = min(max(spare + 1 - usual, spare // 4), reach)
    return Plan(min(spare + 1 - look_ahead, max(chunk // 4, usual)), look_ahead)


class Steps:
    """Turns blocks of (channels, samples) into (stems, channels, samples), at the model's rate.

    Steps lie at fixed places in the signal, so the blocks' lengths cannot change the output.
    """

    cost = 1.0

    def __init__(
        self, runner: Runner, heads: tuple[int, ...], channels: int, delay: int | None
    ) -> None:
        config, least = runner.config, self.least_delay(runner.config)
        self._stft = stft = _stft(config)
        self._plan = plan = plan_within(config, delay)
        self.delay = least + (plan.frames - 1 + plan.look_ahead) * stft.hop
        self._program, first = _compiled(runner.only(heads), plan)
        self._groups = ChannelGroups(channels, config.channels)
        self._states = [_on_device(first, runner) for _ in range(len(self._groups))]
        self._signal, self._offset = Backlog(), _Offset(config, channels)
        rest = own_rest(config.stems)
        self._rest = heads.index(rest) if rest is not None and rest in heads else None
        self._frame = 0
        """The first of the next step."""
        self._tails = (
            np.zeros((len(heads), channels, 0), np.float32),
            np.zeros(0, np.float32),
        )

    @staticmethod
    def least_delay(config: ModelConfig) -> int:
        """In samples: one frame."""
        return _stft(config).n_fft

    def push(self, block: np.ndarray, last: bool) -> Iterator[np.ndarray]:
        """Yields the output that is final."""
        self._signal.append(block)
        stft, (frames, look_ahead), end = self._stft, self._plan, self._signal.end
        # The first frame mirrors the samples that follow its centre, so it needs one more.
        while end >= max(self._start(frames - 1) + stft.n_fft, stft.n_fft // 2 + 1) or (
            last and end > max(self._start(-look_ahead), 0)
        ):
            yield self._step()

    def _start(self, frame: int) -> int:
        """Where a frame starts in the signal, counting frames from the next step's first."""
        return (self._frame + frame) * self._stft.hop - self._stft.n_fft // 2

    def _step(self) -> np.ndarray:
        stft, (frames, look_ahead), signal = self._stft, self._plan, self._signal
        start, stop = self._start(0), self._start(frames - 1) + stft.n_fft
        self._offset.follow(signal, min(stop, signal.end))
        span = self._span(start, stop)
        index = self._frame + np.arange(frames) - np.array([[0], [look_ahead]])
        present = (index >= 0) & (index < stft.frames(signal.end))
        estimate = self._overlap_add(*self._run(span - self._offset.within(span), present))
        first = self._start(-look_ahead)
        begin, end = (min(max(at, 0), signal.end) for at in (first, first + frames * stft.hop))
        estimate = estimate[..., begin - first : end - first] if begin < end else estimate[..., :0]
        if self._rest is not None:
            estimate[self._rest] += self._offset.within(signal.view(begin, end))
        signal.take(max(end - stft.n_fft, 0))  # The signal's end may yet be mirrored.
        self._frame += frames
        return estimate

    def _span(self, start: int, stop: int) -> np.ndarray:
        """Beyond its ends, the signal is padded as the STFT pads it."""
        signal, half = self._signal, self._stft.n_fft // 2
        if start >= 0 and stop <= signal.end:
            return signal.view(start, stop)
        mode: Any = self._stft.pad_mode if signal.end > half else "constant"
        known = signal.view(signal.start, min(signal.end, stop + 1))
        padded, first = np.pad(known, [(0, 0), (half, half)], mode), signal.start - half
        return pad_to(padded[:, start - first : stop - first], stop - start)

    def _run(self, span: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = []
        for index, group in enumerate(self._groups.split(span)):
            self._states[index], audio, weight = self._program(self._states[index], group, present)
            parts.append(audio)
        audio = self._groups.join(np.stack(parts, axis=1))
        if not np.isfinite(audio).all():
            raise UserError("the model gave NaN or infinite samples. Check its weights.")
        return audio, np.array(weight)

    def _overlap_add(self, audio: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The samples that no later frame reaches."""
        final = self._plan.frames * self._stft.hop
        for new, tail in zip((audio, weight), self._tails, strict=True):
            new[..., : tail.shape[-1]] += tail
        self._tails = audio[..., final:], weight[final:]
        return audio[..., :final] / np.maximum(weight[:final], LEAST_WEIGHT)


class _Offset:
    """The DC offset of the last chunk, found anew once a chunk, and more often at first."""

    def __init__(self, config: ModelConfig, channels: int) -> None:
        self._config, self._past, self._due = config, Backlog(), 0
        self._level = np.zeros((channels, 1), np.float32)

    def follow(self, signal: Backlog, end: int) -> None:
        past, length = self._past, self._config.chunk_size
        past.append(signal.view(past.end, end))
        if end < self._due:
            return
        self._due = end + min(end, length)
        past.take(max(end - length, 0))
        offset = offset_of(past.view(past.start, end), self._config.sample_rate)
        if offset is None:
            self._level[:] = 0
        else:
            self._level = np.take_along_axis(offset, np.abs(offset).argmax(-1, keepdims=True), -1)

    def within(self, audio: np.ndarray) -> np.ndarray:
        """What to subtract from this audio. Digital silence has no offset."""
        return self._level * ~silent_samples(audio) if self._level.any() else self._level


_programs: weakref.WeakKeyDictionary[Model, dict[Plan, tuple[Program, Any]]] = (
    weakref.WeakKeyDictionary()
)


def _compiled(runner: Runner, plan: Plan) -> tuple[Program, Any]:
    """A step and its first state. All streams of the same weights and plan share them."""
    known = _programs.setdefault(runner.model, {})
    if plan in known:
        return known[plan]
    stft, stepper = _stft(runner.config), runner.model.stepper(*plan)

    def step(model: Model, state: Any, span: Array, present: Array) -> tuple[Any, Array, Array]:
        state, stems = stepper(model, state, stft.of_padded(span), present[0])
        return state, *stft.inverse_parts(stems, present[1])

    shape = runner.config.channels, (plan.frames - 1) * stft.hop + stft.n_fft
    nothing = np.zeros(shape, np.float32), np.zeros((2, plan.frames), bool)
    state = _on_device(stepper.start(), runner)
    with runner.tracing():
        program = Program(step, jax.device_put(runner.model, runner.devices[0]), state, *nothing)
    for _ in range(stepper.warm_up):
        state, *_ = program(state, *nothing)
    known[plan] = program, jax.tree.map(np.array, state)
    return known[plan]


def _on_device(state: Any, runner: Runner) -> Any:
    """A copy, since each step overwrites its state."""
    return jax.device_put(jax.tree.map(np.array, state), runner.devices[0])


def _stft(config: ModelConfig) -> Stft:
    assert config.stft, "A model with a look-ahead needs an STFT."
    return config.stft
