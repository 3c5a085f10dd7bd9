"""Streaming a model that keeps no state: it hears the last chunk again at every step."""

from collections.abc import Iterator

import numpy as np

from jaxsep.models.base import ModelConfig
from jaxsep.separation.chunks import Backlog, Options, chunking_for, pad_to
from jaxsep.separation.engine import Engine
from jaxsep.separation.runner import Runner

_MOST_PASSES = 64
"""In one chunk's time. It sets the least delay."""


class Sliding:
    """Turns blocks of (channels, samples) into (stems, channels, samples), at the model's rate.

    The newest `delay` samples of each pass are used. They overlap as the chunks of `separate` do,
    so a `delay` of None, which is a whole chunk, costs the same.
    """

    def __init__(
        self, runner: Runner, heads: tuple[int, ...], channels: int, delay: int | None
    ) -> None:
        self._config = config = runner.config
        self._engine = Engine([runner], Options(batch_size=1), [config.stems[i] for i in heads])
        length, overlap = config.chunk_size, chunking_for(config, Options()).overlap
        self.delay = min(delay or length, length)
        self._overlap = overlap * self.delay // length
        self.cost = (length - overlap) / (self.delay - self._overlap)
        self._signal, self._done = Backlog(), 0
        self._fading = np.zeros((len(heads), channels, 0), np.float32)
        # Compiles now. Silence would not reach the model.
        self._run(np.random.default_rng(0).normal(0, 0.1, (1, length)).astype(np.float32))

    @staticmethod
    def least_delay(config: ModelConfig) -> int:
        """In samples."""
        return -(-2 * config.chunk_size // _MOST_PASSES)

    def push(self, block: np.ndarray, last: bool) -> Iterator[np.ndarray]:
        """Yields the output that is final."""
        self._signal.append(block)
        while self._signal.end >= self._done + self.delay:
            yield self._pass(self._done + self.delay, self._overlap)
        if last and self._signal.end > self._done + self._fading.shape[-1]:
            yield self._pass(self._signal.end, 0)
        elif last:
            yield self._fading

    def _pass(self, stop: int, held: int) -> np.ndarray:
        """Runs the chunk that ends at `stop`, and holds its end back to fade into the next."""
        start = max(stop - self._config.chunk_size, 0)
        self._signal.take(start)
        chunk = pad_to(self._signal.view(start, stop), self._config.chunk_size, "reflect")
        new = self._run(chunk)[..., self._done - start : stop - start].copy()
        shared = self._fading.shape[-1]
        fall = np.cos(np.linspace(0, np.pi / 2, shared + 2)[1:-1]) ** 2
        new[..., :shared] += fall * (self._fading - new[..., :shared])
        final, self._fading = np.split(new, [new.shape[-1] - held], axis=-1)
        self._done = stop - held
        return final

    def _run(self, chunk: np.ndarray) -> np.ndarray:
        return np.concatenate(
            list(self._engine.stream([chunk[None]], self._config.sample_rate)), -1
        )
