"""Which stems one model gives, or several together, and which heads they come from."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxsep.checkpoints.catalogue import missing_stem
from jaxsep.errors import UserError
from jaxsep.stems import ModelOutput, asked_output, canonical, find_output, outputs_of


class Output(NamedTuple):
    name: str
    sources: tuple[int, ...]
    """The index of the estimated stem in each model."""
    is_rest: bool
    """Whether this is the input minus that stem."""
    opposite: tuple[int, ...] = ()
    """The models that estimate the other side, as an instrumental model beside a vocal one."""


def choose_outputs(
    models: Sequence[Sequence[str]],
    wanted: Sequence[str] | None,
    rests: Sequence[str | None] | None = None,
) -> list[Output]:
    """By default the stems that all `models` share, and the rest if that is only one.

    Any stem or its rest can be asked for by any of its names, and then goes by that one. `rests`
    has each model's own name for its rest.
    """
    rests = rests or [None] * len(models)
    first, shared = (models[0], rests[0]), {}
    for head, stem in enumerate(models[0]):
        found = [_same_stem(stem, *model) for model in zip(models, rests, strict=True)]
        if len(matches := list(filter(None, found))) == len(models):
            shared[head] = matches
    if not shared:
        listed = "; ".join(", ".join(stems) for stems in models)
        raise UserError(f"the models share no stem ({listed}), so they cannot be averaged.")

    offered = [each for each in outputs_of(*first) if each.head in shared]
    chosen = offered if len(shared) == 1 else offered[: len(shared)]
    if wanted is not None:
        asked: dict[tuple[int, bool], ModelOutput] = {}
        for name in [wanted] if isinstance(wanted, str) else wanted or [""]:
            output = asked_output(name, *first)
            if output is None or output.head not in shared:
                raise missing_stem(name, [models[0][head] for head in shared], rests[0])
            if canonical(name) != canonical(output.name):
                output = output._replace(name=canonical(name))
            asked.setdefault((output.head, output.is_rest), output)
        chosen = list(asked.values())
    return [
        Output(
            name,
            tuple(match.head for match in shared[head]),
            is_rest,
            tuple(i for i, match in enumerate(shared[head]) if match.is_rest),
        )
        for name, head, is_rest in chosen
    ]


def _same_stem(stem: str, stems: Sequence[str], rest: str | None) -> ModelOutput | None:
    """A rest called `other`, as beside `dry`, is not the `other` beside drums and bass."""
    found = find_output(stem, stems, rest)
    return None if found and found.is_rest and canonical(stem) == "other" else found
