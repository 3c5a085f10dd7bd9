"""What gets evaluated: anything that gives stems for a recording."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsep.arrays import AudioByStem
from jaxsep.data.dataset import Track
from jaxsep.data.spelling import other_differs
from jaxsep.errors import UserError
from jaxsep.evaluation.measures.separated import Recording, Separated, stem_groups
from jaxsep.evaluation.measures.spectra import ideal_ratio_mask
from jaxsep.models.base import Reduction
from jaxsep.stems import ByStem, canonical, index_of, left_out_of, meaning, rest_name

log = logging.getLogger(__name__)

ORACLE_LABEL = "oracle reference"
Estimator = Callable[[Recording], AudioByStem]

_MASK_SECONDS = 0.046


class Cost(NamedTuple):
    """Of a model on a long song."""

    overlap_seconds: float
    passes: float
    """How often each sample goes through the model."""
    gflop_per_second: float | None
    """For each second of audio, if the model can count its operations."""


@dataclasses.dataclass(frozen=True)
class System:
    name: str
    identity: str
    """Changes whenever the estimates could. Saved scores are filed under it."""
    stems: tuple[str, ...]
    """Those to score, in lower case."""
    on_device: Callable[[jax.Device], Estimator]
    """Makes an estimator, which one thread then uses."""
    baseline: bool = False
    oracle: bool = False
    """Whether the model is shown the clean stems."""
    reduction: Reduction | None = None
    cost: Cost | None = None

    @property
    def label(self) -> str:
        return f"{self.name} ({ORACLE_LABEL})" if self.oracle else self.name

    def load(self, track: Track) -> Recording:
        mixture, references = track.load(self.stems)
        if not mixture.size:
            raise UserError(f"{track.name} holds no audio. Remove it from the data set.")
        return Recording(track.name, track.sample_rate, mixture, references)

    def separate(self, estimator: Estimator, recording: Recording) -> Separated:
        """A stem that the estimator does not give is the mixture minus the first."""
        given = ByStem[np.ndarray](estimator(recording))
        estimates = {
            stem: given[stem] if stem in given else recording.mixture - given[self.stems[0]]
            for stem in self.stems
        }
        for stem, audio in estimates.items():
            if not np.isfinite(audio).all():
                raise UserError(
                    f"{self.name}: the {stem} estimate of {recording.name} holds NaN or infinity. "
                    "Check the model that made it."
                )
        return Separated(**vars(recording), estimates=estimates)


def scorable_stems(
    name: str, offered: Sequence[str], tracks: Sequence[Track], rest: str | None = None
) -> tuple[str, ...]:
    """Those of a system's stems that have references, vocals first. A lone one brings its rest.

    `rest` is the system's own name for that, which is used if the tracks have such a stem.
    """
    held = {stem for track in tracks for stem in track.stems}
    offered = sorted(map(canonical, offered), key=lambda stem: stem != "vocals")
    scorable = {stem: found for stem in offered if (found := _reference_name(stem, held))}
    if other_differs(offered, held) and not any(track.literal_other for track in tracks):
        scorable.pop("other", None)
    stems = list(dict.fromkeys(scorable.values()))
    if not stems:
        raise UserError(
            f"{name} gives {', '.join(offered)}, but the tracks have {', '.join(sorted(held))}. "
            "Choose other tracks with --data."
        )
    if others := [stem for stem in offered if stem not in scorable]:
        log.warning("%s: not scoring %s, for lack of references.", name, ", ".join(others))
    if "other" in stems and len(offered) <= 2 and held > {"vocals", *offered}:
        log.warning("%s: `other` is scored against that stem, not the whole accompaniment.", name)
    if len(stems) == 1:
        # A model's `other` is all the rest, and a track's may be only a part of that.
        is_held = len(offered) == 1 and canonical(rest or "") in held - {"other"}
        usual = left_out_of(stems[0]) or rest_name(stems[0])
        stems.append(canonical(rest) if rest and is_held else usual)
    return tuple(stems)


def _reference_name(stem: str, held: set[str]) -> str | None:
    """The name under which tracks give this stem: its own, if they know it."""
    for name in (stem, meaning(stem)):
        if name in held or left_out_of(name) in held:
            return name
    names = sorted(held)
    return None if (index := index_of(stem, names)) is None else names[index]


def baselines(stems: tuple[str, ...]) -> list[System]:
    """The floor and the ceiling: the unprocessed mixture, and a mask made from the references."""
    return [
        System("mixture", "mixture", stems, lambda _: _mixture, baseline=True),
        System("ideal ratio mask", "ideal ratio mask", stems, lambda _: _masked, baseline=True),
    ]


def _mixture(track: Recording) -> AudioByStem:
    return dict.fromkeys(track.references, track.mixture)


def _masked(track: Recording) -> AudioByStem:
    n_fft = 2 ** round(math.log2(_MASK_SECONDS * track.sample_rate))
    estimates: dict[str, np.ndarray] = {}
    for group in stem_groups(track.references):
        sources = [track.references[stem] for stem in group]
        shares = ideal_ratio_mask(track.mixture, [*sources, track.mixture - sum(sources)], n_fft)
        estimates |= zip(group, shares[:-1], strict=True)
    return estimates
