"""A data set, opened from its settings."""

import dataclasses
import functools
import hashlib
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from jaxsep.data.config import DataConfig
from jaxsep.data.layouts import find_tracks
from jaxsep.data.layouts.plain import Plain, without_stems
from jaxsep.data.sources import Remainder
from jaxsep.data.spelling import check_spelt, lacked_by, only_vocals_and_other, stem_key
from jaxsep.data.splits import divide, validation_tracks
from jaxsep.data.track import SPLITS, UNDIVIDED, Catalogue, Track
from jaxsep.errors import UserError, suggestion
from jaxsep.settings import override
from jaxsep.stems import MUSDB_STEMS, canonical, rest_name

__all__ = ["Dataset", "Track", "open_dataset"]

logger = logging.getLogger(__name__)

_SKIPS_SHOWN = 5


@dataclass(frozen=True)
class Dataset:
    config: DataConfig
    kind: str
    """One of "musdb", "dsd100", "mir1k", "demo", "plain" and "generic"."""
    divided: bool
    """False when the root sets no tracks aside for testing, so that "test" is every track."""
    splits: Mapping[str, Sequence[Track]]
    skipped: Sequence[str]
    extras: Sequence[tuple["Dataset", float]]
    """The extra roots, with their weights. Only their training tracks are used."""
    notes: Sequence[str] = ()
    """A sentence for each thing that was not read as its name suggests."""

    @property
    def name(self) -> str:
        return " + ".join(self.config.roots)

    def tracks(self, split: str) -> list[Track]:
        """The main root's "train", "valid" or "test" tracks, of which there may be none."""
        if split not in SPLITS:
            raise UserError(f"There is no split called {split!r}. {suggestion(split, SPLITS)}")
        return list(self.splits[split])

    @property
    def roots(self) -> list[tuple["Dataset", float]]:
        """Every root that is trained on, with its weight."""
        return [(self, 1.0), *self.extras]

    def used_tracks(self) -> list[Track]:
        """All that a run trains or validates on."""
        return [t for root, _ in self.roots for t in root.splits["train"]] + self.tracks("valid")

    def map(self, change: Callable[[Track], Track]) -> "Dataset":
        splits = {split: list(map(change, tracks)) for split, tracks in self.splits.items()}
        extras = [(extra.map(change), weight) for extra, weight in self.extras]
        return dataclasses.replace(self, splits=splits, extras=extras)

    @property
    def stems(self) -> tuple[str, ...]:
        """The stems that any track of the main root has."""
        return tuple(self._stem_counts())

    def check_stems(self, stems: Iterable[str]) -> None:
        """Refuses a stem that no track has, which `Track.load` would take for a silent one."""
        check_spelt(stems, self.stems, self.name)

    def fingerprint(self) -> str:
        """Changes with the names, stems or lengths of what is trained and validated on.

        It reads no audio, and is the same after the data is moved or prepared.
        """
        listed = [
            [(t.name, t.stems, t.sample_rate, t.frames) for t in self.splits[split]]
            for split in ("train", "valid")
        ]
        extras = [(extra.fingerprint(), weight) for extra, weight in self.extras]
        return hashlib.sha256(ascii((listed, extras)).encode()).hexdigest()[:16]

    def summary(self) -> str:
        """A few lines on what was found and what was skipped."""
        sizes = ", ".join(f"{split} {_size(self.splits[split])}" for split in SPLITS)
        total = len(self._distinct_tracks())
        stems = ", ".join(
            stem if count == total else f"{stem} (in {count} of {total} tracks)"
            for stem, count in self._stem_counts().items()
        )
        lines = [f"{self.name} ({self.kind}): {sizes}", f"Stems: {stems or 'none'}"]
        if self.config.valid_root:
            lines.append(f"The validation tracks are those of {self.config.valid_root}.")
        if not self.divided and self.config.more_roots:
            lines.append("Where there is no test folder, the test split has every track.")
        elif not self.divided:
            lines.append("It has no train and test folders, so the test split is every track.")
        lines += self.notes[:_SKIPS_SHOWN]
        lines += [f"Skipped: {reason}" for reason in self.skipped[:_SKIPS_SHOWN]]
        if len(self.skipped) > _SKIPS_SHOWN:
            lines.append(f"Skipped {len(self.skipped) - _SKIPS_SHOWN} more.")
        lines += [f"With weight {weight:g}, {extra.summary()}" for extra, weight in self.extras]
        return "\n".join(lines)

    def _distinct_tracks(self) -> list[Track]:
        is_whole = not (self.divided or self.config.more_roots or self.config.valid_root)
        splits = ("test",) if is_whole else SPLITS
        return list({id(t): t for split in splits for t in self.splits[split]}.values())

    def _stem_counts(self) -> Counter[str]:
        return Counter(sorted(stem for track in self._distinct_tracks() for stem in track.stems))


def open_dataset(
    config: DataConfig, *, released: bool = False, plain: Plain | None = None
) -> Dataset:
    """Finds each root's layout and lists the tracks. The options are as in `find_tracks`."""
    if not config.roots:
        raise UserError(
            "No data set was given. Pass --data FOLDER (MUSDB18, MIR-1K or a folder per song),"
            " or --data demo for a 6 s clip."
        )
    extra_roots = [root for root, _ in config.extra_roots]
    found = {
        root: find_tracks(root, config.layout, fold=config.fold, released=released, plain=plain)
        for root in dict.fromkeys(filter(None, [*config.roots, config.valid_root, *extra_roots]))
    }
    if not released:
        found = _with_one_name_a_stem(found, config)
        _warn(found, config)
    alone = {"more_roots": (), "valid_root": None, "extra_roots": (), "valid_share": 0}
    extras = [
        (_joined(override(config, alone | {"root": root}), found), weight)
        for root, weight in config.extra_roots
    ]
    dataset = dataclasses.replace(_joined(config, found), extras=extras)
    if not (plain and config.ignore_stems):
        return dataset
    kept = {"valid": dataset.splits["valid"]} if config.valid_root else {}
    dataset = dataset.map(without_stems)
    return dataclasses.replace(dataset, splits={**dataset.splits, **kept})


def real_root(root: str) -> str:
    """The same for every way to write a root."""
    return os.path.realpath(os.path.expanduser(root))


def _joined(config: DataConfig, found: Mapping[str, Catalogue]) -> Dataset:
    """The roots of `--data` and `--valid` as one. A root that is named twice counts once."""
    roots = {real_root(root): found[root] for root in config.roots}
    splits: dict[str, list[Track]] = {split: [] for split in SPLITS}
    for number, (root, catalogue) in enumerate(roots.items(), start=1):
        taken = {track.name for tracks in splits.values() for track in tracks}
        label = os.path.basename(root)
        label = label if sum(os.path.basename(x) == label for x in roots) == 1 else str(number)
        catalogue = catalogue.map(functools.partial(_named_apart, taken, label))
        for split, tracks in divide(catalogue, config).items():
            splits[split] += tracks
    parts = list(roots.values())
    kinds = {part.kind for part in parts}
    divided = all(part.kind == "mir1k" or UNDIVIDED not in part.splits for part in parts)
    if config.valid_root:
        splits["valid"] = validation_tracks(found[config.valid_root])
        # The folder may lie inside the training data.
        held_out = {source for track in splits["valid"] for source in track.sources.values()}
        splits["train"] = [t for t in splits["train"] if held_out.isdisjoint(t.sources.values())]
        parts.append(found[config.valid_root])
    skipped = list(dict.fromkeys(reason for part in parts for reason in part.skipped))
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    kind = kinds.pop() if len(kinds) == 1 else "generic"
    return Dataset(config, kind, divided, splits, skipped, (), notes)


def _named_apart(taken: set[str], label: str, track: Track) -> Track:
    """Scores are kept by name, and two roots may each have a song called `01`."""
    return (
        dataclasses.replace(track, name=f"{track.name} ({label})") if track.name in taken else track
    )


def _with_one_name_a_stem(
    found: Mapping[str, Catalogue], config: DataConfig
) -> dict[str, Catalogue]:
    """Gives each stem its commonest spelling, and settles what `other` means in each root."""
    counts = Counter(stem for part in found.values() for t in part.tracks for stem in t.stems)
    commonest = {stem_key(stem): stem for stem, _ in reversed(counts.most_common())}
    names = {stem: commonest[stem_key(stem)] for stem in counts}
    instrumental = commonest.get("no_vocals", rest_name("vocals"))
    changed = {}
    for root, part in found.items():
        own, notes = names, []
        if only_vocals_and_other(part.stems) and not config.literal_other:
            # Where it is the only meaning, the name stays, so that a model's `other` finds it.
            own = names if only_vocals_and_other(counts) else names | {"other": instrumental}
            others = (track.sources.get("other") for track in part.tracks)
            if not config.fold and not any(isinstance(other, Remainder) for other in others):
                notes.append(
                    f"{root} has only vocals and other, so `other` is read as the instrumental."
                    " If it is not, pass --literal-other."
                )
        elif not config.fold and _has_more_than_four(part.stems):
            notes.append(
                f"{root} has more than the usual stems, and `other` does not include them."
                " For a model of four, pass --fold vocals,drums,bass."
            )
        part = part.map(functools.partial(_respelt, own, config.literal_other))
        changed[root] = dataclasses.replace(part, notes=[*part.notes, *notes])
    return changed


def _respelt(names: Mapping[str, str], literal_other: bool, track: Track) -> Track:
    return dataclasses.replace(track.renamed(names), literal_other=literal_other)


def _has_more_than_four(stems: set[str]) -> bool:
    return {"drums", "bass"} <= stems and not all(x in MUSDB_STEMS or lacked_by(x) for x in stems)


def _warn(found: Mapping[str, Catalogue], config: DataConfig) -> None:
    for root, part in found.items():
        for warning in part.warnings or ():
            logger.warning("%s: %s", root, warning)
    held = {stem for part in found.values() for stem in part.stems}
    if absent := [stem for stem in config.fold if canonical(stem) not in {*held, "other"}]:
        logger.warning("--fold names %s, which no track has.", ", ".join(absent))


def _size(tracks: Sequence[Track]) -> str:
    seconds = sum(track.seconds for track in tracks)
    length = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"{len(tracks)} track{'' if len(tracks) == 1 else 's'} ({length})"
