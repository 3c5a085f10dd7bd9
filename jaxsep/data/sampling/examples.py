"""Training examples: crops, remixed and augmented, summed into a mixture and its targets."""

import dataclasses
import logging
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxsep.audio.channels import Audio
from jaxsep.data.dataset import Dataset
from jaxsep.data.sampling.augment import (
    altered,
    dip_gain,
    happens,
    limiter_gain,
    random_speed,
    shareable,
)
from jaxsep.data.sampling.crops import Cropper, Plan, Pool
from jaxsep.data.sources import is_silent
from jaxsep.data.spelling import as_spelt_in, check_spelt, lacked_by
from jaxsep.data.track import Track
from jaxsep.errors import UserError
from jaxsep.stems import rest_of

logger = logging.getLogger(__name__)

_Weighted = list[tuple[Track, float]]


class Examples:
    """Makes one example from one random generator, and keeps no state between them."""

    def __init__(
        self, dataset: Dataset, stems: Sequence[str], cropper: Cropper, references: bool
    ) -> None:
        weighted = _weighted_tracks(dataset, stems)
        available = sorted({stem for track, _ in weighted for stem in track.stems})
        self._config, self._cropper = dataset.config, cropper
        self._shapes = example_shapes(cropper, len(stems), references)
        stems = [as_spelt_in(stem, available) for stem in stems]
        self._targets = [(stem, rest_of(stem, available)) for stem in stems]
        augment = self._config.augment
        self._augment = shareable(augment) if augment.together else augment
        self._of_others = dataclasses.replace(self._augment, harmony=0)
        self._target_free = 0 if augment.together else self._config.target_free
        # A model of the accompaniment also learns most where the vocals are heard.
        self._leads = sorted({rest or stem for stem, rest in self._targets})
        self._tracks = Pool(weighted)
        self._songs = Pool([(track, weight) for track, weight in weighted if _is_song(track)])
        self._by_stem = {stem: _stem_pool(weighted, stem) for stem in available}

    def __call__(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: rows[0] for name, rows in self.batch([rng]).items()}

    def batch(self, rngs: Sequence[np.random.Generator]) -> dict[str, np.ndarray]:
        """One example for each generator, mixed in its place in the batch."""
        batch = {
            name: np.zeros((len(rngs), *shape), np.float32) for name, shape in self._shapes.items()
        }
        for row, rng in enumerate(rngs):
            self._mix(rng, {name: rows[row] for name, rows in batch.items()})
        return batch

    def _mix(self, rng: np.random.Generator, example: dict[str, np.ndarray]) -> None:
        augment = self._augment
        lead = self._leads[rng.integers(len(self._leads))]
        muted = lead if rng.random() < self._target_free else None
        template = self._tracks.draw(rng)
        layers = Plan({}, {})
        if _is_song(template) and rng.random() >= augment.remix:
            speed = random_speed(rng, augment)
            plan = self._cropper.plan(rng, self._songs, None if muted else lead, speed)
        else:
            plan = self._remix(rng, [stem for stem in self._line_up(template) if stem != muted])
            others = [stem for stem in plan.stems if stem not in self._leads]
            layers = self._remix(rng, [stem for stem in others if happens(rng, augment.layer)])
        shared_seed = rng.integers(2**63) if augment.together else None
        for stem in [stem for stem in plan.stems if stem != muted]:
            audio = self._cropper.cut(plan.stems.pop(stem))
            if stem in layers.stems:
                audio = (audio + self._cropper.cut(layers.stems.pop(stem))) * np.float32(0.5**0.5)
            draws = np.random.default_rng(shared_seed) if augment.together else rng
            changes = augment if stem in self._leads else self._of_others
            audio = altered(draws, audio, self._cropper.sample_rate, changes)
            if not is_silent(audio):
                example["mixture"] += audio
                self._add(example["targets"], stem, audio)
        self._master(rng, example["mixture"], example["targets"])
        if "references" in example:
            for stem, audio in self._other_clips(rng, template, plan.songs).items():
                self._add(example["references"], stem, audio)

    def _master(self, rng: np.random.Generator, mixture: Audio, targets: np.ndarray) -> None:
        """Changes to the whole, made in place, after which the stems still sum to the mixture."""
        if happens(rng, self._augment.mono):
            for audio in mixture, targets:
                audio[:] = audio.mean(axis=-2, keepdims=True)
        for chance, draw in (self._augment.limit, limiter_gain), (self._augment.dip, dip_gain):
            if happens(rng, chance) and not is_silent(mixture):
                gain = draw(rng, mixture, self._cropper.sample_rate)
                mixture *= gain
                targets *= gain

    def _line_up(self, template: Track) -> list[str]:
        """The stems of a remix: a real song's, so that rare stems stay rare, and the model's."""
        return sorted({*template.stems, *self._leads} if _is_song(template) else self._by_stem)

    def _remix(self, rng: np.random.Generator, stems: Iterable[str]) -> Plan:
        remix = Plan({}, {})
        for stem in stems:
            focus = stem if stem in self._leads else None
            speed = random_speed(rng, self._augment)
            plan = self._cropper.plan(rng, self._by_stem[stem], focus, speed)
            remix.stems.update(plan.stems)
            remix.songs.update(plan.songs)
        return remix

    def _other_clips(
        self, rng: np.random.Generator, template: Track, used: Mapping[str, set[str]]
    ) -> dict[str, Audio]:
        stems = self._line_up(template) if any(rest for _, rest in self._targets) else self._leads
        pools = {stem: self._by_stem[stem].without(used.get(stem, ())) for stem in stems}
        return {stem: self._cropper.crop(rng, pools[stem], stem).stems[stem] for stem in stems}

    def _add(self, targets: np.ndarray, name: str, audio: Audio) -> None:
        """Adds a stem to those of the model's stems that it is part of."""
        for target, (stem, rest) in zip(targets, self._targets, strict=True):
            if name != rest if rest else name == stem:
                target += audio


def example_shapes(cropper: Cropper, stems: int, references: bool) -> dict[str, tuple[int, ...]]:
    audio = (cropper.channels, cropper.frames)
    shapes = {"mixture": audio, "targets": (stems, *audio)}
    return shapes | {"references": shapes["targets"]} if references else shapes


def _weighted_tracks(dataset: Dataset, stems: Sequence[str]) -> _Weighted:
    """Each root's weight, shared among its training tracks by their length."""
    roots = [(root, _training_tracks(root), weight) for root, weight in dataset.roots]
    available = {stem for _, tracks, _ in roots for track in tracks for stem in track.stems}
    check_spelt(stems, available, f"The training split of {dataset.name}")
    if len(available) < 2:
        raise UserError(
            f"{dataset.name} has only the stem {min(available)!r}, so there is nothing to"
            " separate. Add the other stems, or each song's mixture."
        )
    plain = [lacked_by(stem) or as_spelt_in(stem, available) for stem in stems]
    weighted = []
    for root, tracks, weight in roots:
        usable = [track for track in tracks if not any(_hides(track, stem) for stem in plain)]
        if len(usable) < len(tracks):
            problem = (
                f"{len(tracks) - len(usable)} tracks of {root.name} have the model's stems"
                " only inside a rest such as accompaniment."
            )
            if not usable:
                raise UserError(f"All {problem} Leave that root out.")
            logger.warning("%s They are not trained on.", problem)
        seconds = sum(track.seconds for track in usable)
        weighted += [(track, weight * track.seconds / seconds) for track in usable]
    return weighted


def _training_tracks(root: Dataset) -> list[Track]:
    if tracks := root.tracks("train"):
        return _whole_songs(tracks, root.name) if root.config.augment.together else tracks
    remedy = "Put some in its train folder."
    if root.kind == "mir1k":
        remedy = "Add the singers abjones and amy, or use --set data.mir1k_split=random."
    raise UserError(f"{root.name} has no training tracks. {remedy}")


def _whole_songs(tracks: list[Track], root: str) -> list[Track]:
    songs = list(filter(_is_song, tracks))
    if len(songs) < len(tracks):
        problem = (
            f"{len(tracks) - len(songs)} of the {len(tracks)} training tracks of {root} are lone or"
            " unrelated files, which data.augment.together cannot use."
        )
        if not songs:
            raise UserError(f"{problem}\nGive the files of a pair the same name, or one folder.")
        logger.warning("%s They are not trained on.", problem)
    return songs


def _hides(track: Track, stem: str) -> bool:
    """Whether `stem` may sound in the track, although it has no file for it."""
    return stem not in track.stems and any(
        lacked_by(name) not in (None, stem) for name in track.stems
    )


def _is_song(track: Track) -> bool:
    return track.aligned and len(track.stems) > 1


def _stem_pool(weighted: _Weighted, stem: str) -> Pool:
    """One stem of every track that has it, as a track of its own."""
    alone = []
    for track, weight in weighted:
        if stem in track.stems:
            solo = dataclasses.replace(track, sources={stem: track.sources[stem]}, mixture=None)
            alone.append((solo, weight * solo.frames / track.frames))
    return Pool(alone)
