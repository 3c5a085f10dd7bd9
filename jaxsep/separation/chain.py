"""Running models one after another, each on a stem of those before it, with no files between."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsep.errors import UserError, suggestion
from jaxsep.separation.chunks import Backlog, Options
from jaxsep.separation.engine import Engine, Read
from jaxsep.separation.precision import loudest
from jaxsep.separation.runner import Runner
from jaxsep.stems import asked_output, canonical, index_of


class Link(NamedTuple):
    runners: Sequence[Runner]
    source: str | None = None
    """The stem to run on. None is the vocals of the link before, or else its first stem."""


class _Stem(NamedTuple):
    name: str
    link: int
    own_name: str
    """What the link itself calls it."""


class Chain:
    """Works as an `Engine` does. The first link runs on the input.

    By default it gives every link's stems. One whose name is taken has its source's put before it.
    """

    def __init__(
        self, links: Sequence[Link], options: Options, stems: Sequence[str] | None = None
    ) -> None:
        offered, sources = list[_Stem](), list[_Stem | None]()
        self.chunkings = []
        for number, link in enumerate(links):
            source = _source(link.source, offered, links) if number else None
            engine, taken = Engine(link.runners, options), [stem.name for stem in offered]
            for own in engine.stems:
                name = own
                while source and index_of(name, taken) is not None:
                    name = f"{source.name}_{name}"
                offered.append(_Stem(name, number, own))
            sources.append(source)
            self.chunkings += engine.chunkings
        named = (
            offered if stems is None else [_find(name, offered, links) for name in stems or [""]]
        )
        wanted = list(dict.fromkeys(named))
        self.stems = tuple(stem.name for stem in wanted)

        # Only the links and heads that lead to a wanted stem are run.
        needed = list(wanted)
        for number in reversed(range(1, len(links))):
            if any(stem.link == number for stem in needed) and sources[number] not in needed:
                needed += filter(None, [sources[number]])
        signals = [None, *sorted(needed, key=lambda stem: stem.link)]
        self._steps = [
            (Engine(link.runners, options, own_names), signals.index(sources[number]))
            for number, link in enumerate(links)
            if (own_names := [stem.own_name for stem in needed if stem.link == number])
        ]
        self._wanted = [signals.index(stem) for stem in wanted]

    def settle(self, read: Read, rate: int) -> None:
        """A later link is checked on what the earlier ones make of the input's loudest parts."""

        def source_audio(step: int) -> Iterator[np.ndarray]:
            engine, source = self._steps[step]
            for stretch in loudest(read(), math.ceil(engine.check_seconds * rate)):
                yield from (block[source] for block in self._through(step, [stretch[None]], rate))

        for step, (engine, _) in enumerate(self._steps):
            engine.settle(functools.partial(source_audio, step) if step else read, rate)

    def stream(
        self,
        blocks: Iterable[np.ndarray],
        rate: int,
        progress: Callable[[float], None] | None = None,
    ) -> Iterator[np.ndarray]:
        every = self._through(len(self._steps), (block[:1] for block in blocks), rate, progress)
        return (signals[self._wanted] for signals in every)

    def _through(
        self,
        steps: int,
        blocks: Iterable[np.ndarray],
        rate: int,
        progress: Callable[[float], None] | None = None,
    ) -> Iterable[np.ndarray]:
        for step, (engine, source) in enumerate(self._steps[:steps], start=1):
            blocks = _with_stems(engine, source, blocks, rate, progress if step == steps else None)
        return blocks


def _with_stems(
    engine: Engine,
    source: int,
    blocks: Iterable[np.ndarray],
    rate: int,
    progress: Callable[[float], None] | None,
) -> Iterator[np.ndarray]:
    """The blocks' signals, followed by the stems of the one at `source`."""
    waiting = Backlog()

    def inputs() -> Iterator[np.ndarray]:
        for block in blocks:
            waiting.append(block)
            yield block[source, None]

    for stems in engine.stream(inputs(), rate, progress):
        yield np.concatenate([waiting.take(waiting.start + stems.shape[-1]), stems])


def _source(name: str | None, offered: Sequence[_Stem], links: Sequence[Link]) -> _Stem:
    if name is not None:
        return _find(name, offered, links)
    last = [stem for stem in offered if stem.link == offered[-1].link]
    return last[index_of("vocals", [stem.own_name for stem in last]) or 0]


def _find(name: str, offered: Sequence[_Stem], links: Sequence[Link]) -> _Stem:
    names = [stem.name for stem in offered]
    if (index := index_of(name, names)) is not None:
        return offered[index]
    # The first link also has the rest of each of its stems, as it would alone.
    config = links[0].runners[0].config
    if (found := asked_output(name, config.stems, config.rest)) is None:
        raise UserError(
            f"the chain has no stem {name!r}. {suggestion(name, map(canonical, names))}"
        )
    return _Stem(found.name, 0, found.name)
