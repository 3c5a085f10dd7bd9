"""Separating a stream of blocks in memory that does not grow with its length."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsep.audio.channels import ChannelGroups
from jaxsep.audio.resample import Resampler
from jaxsep.errors import UserError, suggestion
from jaxsep.separation.chunks import Backlog, Options, OverlapAdd, chunking_for, pad_to
from jaxsep.separation.offset import offset_of
from jaxsep.separation.runner import Runner
from jaxsep.stems import canonical, index_of, left_out_of, rest_name


class Output(NamedTuple):
    name: str
    sources: tuple[int, ...]
    """The index of the estimated stem in each model."""
    is_rest: bool
    """Whether this is the input minus that stem."""


def choose_outputs(models: Sequence[Sequence[str]], wanted: Sequence[str] | None) -> list[Output]:
    """By default the stems that all `models` share, and the rest if that is only one.

    The rest of any stem can be asked for. Names match in any letter case.
    """
    estimated_stems = []
    for stem in models[0]:
        sources = [index for stems in models if (index := index_of(stem, stems)) is not None]
        if len(sources) == len(models):
            estimated_stems.append(Output(stem, tuple(sources), False))
    if not estimated_stems:
        listed = "; ".join(", ".join(stems) for stems in models)
        raise UserError(f"the models share no stem ({listed}), so they cannot be averaged.")
    rests = [
        Output(rest_name(estimated_stem.name), estimated_stem.sources, True)
        for estimated_stem in estimated_stems
    ]
    if wanted is None:
        return estimated_stems + rests if len(estimated_stems) == 1 else estimated_stems
    known = {canonical(output.name): output for output in rests + estimated_stems}
    names = [wanted] if isinstance(wanted, str) else wanted
    for name in names or [""]:
        if canonical(name) not in known:
            raise UserError(f"the model has no stem {name!r}. {suggestion(name, known)}")
    return list(dict.fromkeys(known[canonical(name)] for name in names))


class Engine:
    """One model, or several to be averaged, with options and stems that are known to suit them."""

    def __init__(
        self, runners: Sequence[Runner], options: Options, stems: Sequence[str] | None = None
    ) -> None:
        self._runners, self._options = runners, options
        self.chunkings = [chunking_for(runner.config, options) for runner in runners]
        self._outputs = choose_outputs([runner.config.stems for runner in runners], stems)
        self.stems = tuple(output.name for output in self._outputs)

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
            lanes = lanes or [_Lane(run, self._options, rate, block.shape) for run in self._runners]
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
            each = [own[index] for own, index in zip(estimates, output.sources, strict=True)]
            estimated_stem = np.mean(each, axis=0)
            stems.append(mixture - estimated_stem if output.is_rest else estimated_stem)
        return np.stack(stems)


class _Lane:
    """One model's way through a stream: to its rate and channels, through it, and back."""

    def __init__(self, runner: Runner, options: Options, rate: int, shape: tuple[int, ...]) -> None:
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
        if offset is not None and (rest := _own_rest(self._runner.config.stems)) is not None:
            stems[:, rest] += offset[:, 0]
        return stems


def _own_rest(stems: Sequence[str]) -> int | None:
    """Which of a model's several stems holds whatever the others do not."""
    names = [canonical(stem) for stem in stems] if len(stems) > 1 else []
    return next((i for i, name in enumerate(names) if name == "other" or left_out_of(name)), None)


def _marking_last(blocks: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, bool]]:
    for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
        if block is not None:
            yield block, following is None
