"""A model as systems to evaluate: itself, and its weights under other attention windows."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from jaxsep.arrays import Audio, AudioByStem
from jaxsep.data.dataset import Track
from jaxsep.errors import UserError
from jaxsep.evaluation.measures.separated import Recording
from jaxsep.evaluation.systems import Cost, Estimator, System, scorable_stems
from jaxsep.models.base import Model, ModelConfig
from jaxsep.models.registry import REGISTERED
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.stems import ByStem, index_of


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model, and how to run it."""

    name: str
    identity: str
    """Of the stored model."""
    model: Model
    options: Mapping[str, Any]
    """Keywords for `Separator.separate`."""
    oracle: bool = False
    precision: str = "float32"


def model_system(
    candidate: Candidate, tracks: Sequence[Track], separate_on: Callable[..., Any]
) -> System:
    """`separate_on(model, device)` gives a function like `Separator.separate` on that device.

    It gets any precision but float32 as a third argument.
    """
    config, oracle = candidate.model.config, candidate.oracle
    stems = scorable_stems(candidate.name, config.stems, tracks, config.rest)
    if oracle and any(index_of(stem, stems) is None for stem in config.stems):
        raise UserError(f"--oracle-references: the tracks must have {', '.join(config.stems)}.")

    narrow = [] if candidate.precision == "float32" else [candidate.precision]

    def on_device(device: jax.Device) -> Estimator:
        separate = separate_on(candidate.model, device, *narrow)

        def estimate(track: Recording) -> AudioByStem:
            references = ByStem[Audio](track.references)
            clean = {stem: references[stem] for stem in config.stems} if oracle else None
            return separate(track.mixture, track.sample_rate, references=clean, **candidate.options)

        return estimate

    code = [found.source_hash] if (found := REGISTERED.get(config.architecture)) else []
    parts = [candidate.identity, candidate.options, oracle, *code, *narrow]
    name, identity = " ".join([candidate.name, *narrow]), json.dumps(parts, sort_keys=True)
    saving, cost = candidate.model.flop_reduction(), _cost(candidate)
    return System(name, identity, stems, on_device, oracle=oracle, reduction=saving, cost=cost)


def _cost(candidate: Candidate) -> Cost:
    config, options = (
        candidate.model.config,
        _with_overlap(candidate.options, candidate.model.config),
    )
    chunk = options.get("chunk_seconds") or config.chunk_size / config.sample_rate
    overlap = options.get("overlap_seconds") or 0.0
    views = (3 if config.channels == 2 else 2) if options.get("tta") else 1
    passes = views * chunk / (chunk - overlap)
    flops = candidate.model.flops(round(chunk * config.sample_rate))
    return Cost(overlap, passes, None if flops is None else flops * passes / chunk / 1e9)


def under_window(candidate: Candidate, window: int) -> Candidate:
    """The same weights, chunks and overlap, so that only the window differs."""
    config = candidate.model.config
    if (narrowed := config.with_window(window)) is None:
        raise UserError(
            f"--window needs a RoFormer, and {candidate.name} is {config.architecture}."
        )
    return dataclasses.replace(
        candidate,
        name=f"{candidate.name} W={window}",
        identity=f"{candidate.identity} W={window}",
        model=model_from_arrays(narrowed, arrays_of(candidate.model)),
        options=_with_overlap(candidate.options, config),
    )


def _with_overlap(options: Mapping[str, Any], config: ModelConfig) -> Mapping[str, Any]:
    """Spells out the default overlap, which a window would otherwise shrink."""
    if options.get("whole") or options.get("overlap_seconds") is not None:
        return options
    chunk = options.get("chunk_seconds") or config.chunk_size / config.sample_rate
    return {
        **options,
        "overlap_seconds": min(config.default_overlap / config.sample_rate, chunk / 2),
    }
