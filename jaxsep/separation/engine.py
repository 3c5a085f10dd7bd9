"""Separating a stream of blocks in memory that does not grow with its length."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from jaxsep.audio.channels import ChannelGroups
from jaxsep.audio.resample import Resampler
from jaxsep.separation.chunks import Backlog, Options, OverlapAdd, chunking_for, pad_to
from jaxsep.separation.offset import offset_of
from jaxsep.separation.outputs import choose_outputs
from jaxsep.separation.runner import Runner
from jaxsep.stems import canonical, left_out_of

Read = Callable[[], Iterable[np.ndarray]]
"""Gives the input from its start, in blocks of (channels, samples)."""


class Engine:
    """One model, or several to be averaged, with options and stems that are known to suit them."""

    def __init__(
        self, runners: Sequence[Runner], options: Options, stems: Sequence[str] | None = None
    ) -> None:
        self._runners, self._options = runners, options
        self.chunkings = [chunking_for(runner.config, options) for runner in runners]
        configs = [runner.config for runner in runners]
        self._outputs = choose_outputs([c.stems for c in configs], stems, [c.rest for c in configs])
        self.stems = tuple(output.name for output in self._outputs)
        needed = zip(*(output.sources for output in self._outputs), strict=True)
        self._heads = [each.heads_for(heads) for each, heads in zip(runners, needed, strict=True)]

    @property
    def check_seconds(self) -> float:
        """The audio that `settle` needs in one stretch."""
        return max(runner.check_seconds for runner in self._runners)

    def settle(self, read: Read, rate: int) -> None:
        """Lets the precision `auto` choose on this input, where it has not chosen yet."""
        for runner, heads in zip(self._runners, self._heads, strict=True):
            runner.only(heads).settle(read, rate)

    def stream(
        self,
        blocks: Iterable[np.ndarray],
        rate: int,
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[np.ndarray]:
        """Turns blocks of (signals, channels, samples) into blocks of (stems, channels, samples).

        The first signal is the mixture, and any others are the model's references. The output is
        aligned with the input and as long in all. `progress` is told the seconds done.
        """
        lanes: list[_Lane] = []
        mixture = Backlog()
        for block, last in _marking_last(blocks):
            lanes = lanes or [
                _Lane(runner, heads, self._options, rate, block.shape)
                for runner, heads in zip(self._runners, self._heads, strict=True)
            ]
            mixture.append(block[0])
            for lane in lanes:
                lane.push(block, last)
            if progress:
                progress(min(mixture.end / rate, *(lane.seconds_done for lane in lanes)))
            ready = min(mixture.end, *(lane.output.end for lane in lanes))
            if ready > mixture.start:
                estimates = [lane.output.take(ready) for lane in lanes]
                yield self._combine(mixture.take(ready), estimates)

    def _combine(self, mixture: np.ndarray, estimates: list[np.ndarray]) -> np.ndarray:
        stems = []
        for output in self._outputs:
            places = zip(estimates, self._heads, output.sources, strict=True)
            each = [own[heads.index(head)] for own, heads, head in places]
            each = [mixture - x if i in output.opposite else x for i, x in enumerate(each)]
            estimated_stem = np.mean(each, axis=0)
            stems.append(mixture - estimated_stem if output.is_rest else estimated_stem)
        return np.stack(stems)


class _Lane:
    """One model's way through a stream: to its rate and channels, through it, and back."""

    def __init__(
        self,
        runner: Runner,
        heads: tuple[int, ...],
        options: Options,
        rate: int,
        shape: tuple[int, ...],
    ) -> None:
        rest = own_rest(runner.config.stems)
        self._rest = heads.index(rest) if rest is not None and rest in heads else None
        runner = runner.only(heads)
        config, (signals, channels, _) = runner.config, shape
        self._runner, self._options = runner, options
        self._groups = ChannelGroups(channels, config.channels)
        self._there = Resampler(rate, config.sample_rate, (signals, channels))
        self._back = Resampler(config.sample_rate, rate, (len(config.stems), channels))
        self._nothing = np.zeros((len(config.stems), channels, 0), np.float32)
        at_once = runner.chunks_at_once(len(self._groups), options)
        self._chunks = OverlapAdd(self._run, chunking_for(config, options), at_once)
        self._received = 0
        self.output = Backlog()

    @property
    def seconds_done(self) -> float:
        return self._chunks.covered / self._runner.config.sample_rate

    def push(self, block: np.ndarray, last: bool) -> None:
        self._received += block.shape[-1]
        for estimate in self._chunks.push(self._there.push(block, last=last), last=last):
            self.output.append(self._back.push(estimate))
        if last:
            # Rounding to the model's rate can lose the last fraction of one of its samples.
            tail = self._back.push(self._nothing, last=True)
            self.output.append(pad_to(tail, self._received - self.output.end))

    def _run(self, chunks: np.ndarray) -> np.ndarray:
        """(chunks, signals, channels, samples) to (chunks, stems, channels, samples)."""
        offset = offset_of(chunks, self._runner.config.sample_rate)
        grouped = self._groups.split(chunks if offset is None else chunks - offset).swapaxes(1, 2)
        estimates = self._runner(grouped.reshape(-1, *grouped.shape[2:]), self._options)
        estimates = estimates.reshape(*grouped.shape[:2], *estimates.shape[1:])
        stems = self._groups.join(estimates.swapaxes(1, 2))
        if offset is not None and self._rest is not None:
            stems[:, self._rest] += offset[:, 0]
        return stems


def own_rest(stems: Sequence[str]) -> int | None:
    """Which of a model's several stems holds whatever the others do not."""
    names = [canonical(stem) for stem in stems] if len(stems) > 1 else []
    return next((i for i, name in enumerate(names) if name == "other" or left_out_of(name)), None)


def _marking_last(blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, bool]]:
    for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
        if block is not None:
            yield block, following is None
