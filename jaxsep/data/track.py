"""A song: its stems, and its mixture where it has one."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxsep.audio.channels import Audio
from jaxsep.data.sources import Excerpt, Source, Sum, padded
from jaxsep.data.spelling import as_spelt_in, lacked_by
from jaxsep.stems import rest_of

SPLITS = ("train", "valid", "test")
# The split of a data set's tracks when it does not itself say which are for testing.
UNDIVIDED = "undivided"


@dataclass(frozen=True)
class Track:
    name: str
    sources: Mapping[str, Source]
    """By stem, all at one sample rate. Their lengths and channel counts may differ.

    A plain song has none, and only a mixture.
    """
    mixture: Source | None = None
    song: str = ""
    """The song that this is a clip of, if it is not a whole one."""
    aligned: bool = True
    """False for unrelated recordings that were put together to make a track."""
    literal_other: bool = False
    """Whether the user has said that `other` is a stem like `drums`, and never the instrumental."""
    from_teacher: bool = False
    """Whether the stems are a teacher's estimates."""

    @property
    def stems(self) -> tuple[str, ...]:
        return tuple(self.sources)

    @property
    def origin(self) -> str:
        return self.song or self.name

    @cached_property
    def sample_rate(self) -> int:
        return self._all_sources[0].info.sample_rate

    @cached_property
    def channels(self) -> int:
        return max(source.info.channels for source in self._all_sources)

    @cached_property
    def frames(self) -> int:
        return max(source.info.frames for source in self._all_sources)

    @property
    def seconds(self) -> float:
        return self.frames / self.sample_rate

    @property
    def _all_sources(self) -> list[Source]:
        return [*self.sources.values(), *([self.mixture] if self.mixture else [])]

    def load(self, stems: Iterable[str]) -> tuple[Audio, dict[str, Audio]]:
        """The whole mixture, and the stems under the names given, which match in any spelling.

        A rest such as `accompaniment` is the mixture minus one stem. A stem that the track lacks
        is silent. Without a mixture file, the mixture is the sum of all stems.
        """
        names = {stem: as_spelt_in(stem, self.sources) for stem in stems}
        rests = {stem: rest_of(name, self.sources) for stem, name in names.items()}
        needed = {stem: lone_stem or names[stem] for stem, lone_stem in rests.items()}
        parts = {name: self._whole(self.sources.get(name)) for name in set(needed.values())}
        mixture = self._whole(self.mixture)
        if self.mixture is None:
            for name, source in self.sources.items():
                mixture += parts[name] if name in parts else self._whole(source)
        return mixture, {
            stem: mixture - parts[name] if rests[stem] else parts[name]
            for stem, name in needed.items()
        }

    def excerpt(self, start: int, stop: int) -> "Track":
        """The frames from `start` up to `stop`, as a track of their own."""
        return dataclasses.replace(
            self,
            name=f"{self.name} ({start / self.sample_rate:.1f}-{stop / self.sample_rate:.1f} s)",
            song=self.origin,
            sources={stem: Excerpt(source, start, stop) for stem, source in self.sources.items()},
            mixture=self.mixture and Excerpt(self.mixture, start, stop),
        )

    def renamed(self, names: Mapping[str, str]) -> "Track":
        """The track with some stems under other names. Those that get the same one are summed."""
        groups: dict[str, list[Source]] = {}
        for stem, source in self.sources.items():
            groups.setdefault(names.get(stem, stem), []).append(source)
        sources = {
            stem: parts[0] if len(parts) == 1 else Sum(tuple(parts))
            for stem, parts in sorted(groups.items())
        }
        return dataclasses.replace(self, sources=sources)

    def folded(self, kept: Collection[str]) -> "Track":
        """The track with all but the `kept` stems summed into `other`. A rest stays as it is."""
        others = [stem for stem in self.stems if stem not in kept and not lacked_by(stem)]
        return self.renamed(dict.fromkeys(others, "other"))

    def _whole(self, source: Source | None) -> Audio:
        if source is None:
            return np.zeros((self.channels, self.frames), np.float32)
        return padded(source, 0, self.frames, self.channels)


@dataclass(frozen=True)
class Catalogue:
    """What one root holds, before any of it is held out."""

    kind: str
    splits: Mapping[str, list[Track]]
    """The root's own "train", "valid" and "test", or else `UNDIVIDED`."""
    skipped: list[str] = field(default_factory=list)
    """A sentence for each thing left out, naming it and saying why."""
    notes: list[str] = field(default_factory=list)
    """A sentence for each thing that was not read as its name suggests."""
    warnings: list[str] | None = None
    """What is wrong with the mixtures. None until they and the overlaps have been checked."""

    @property
    def tracks(self) -> list[Track]:
        return [track for tracks in self.splits.values() for track in tracks]

    @property
    def stems(self) -> set[str]:
        return {stem for track in self.tracks for stem in track.stems}

    def map(self, change: Callable[[Track], Track]) -> "Catalogue":
        splits = {split: list(map(change, tracks)) for split, tracks in self.splits.items()}
        return dataclasses.replace(self, splits=splits)
