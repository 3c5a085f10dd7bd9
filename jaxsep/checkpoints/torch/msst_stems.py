"""What a community YAML's `training.instruments` and `target_instrument` say the stems are."""

import unicodedata
from collections.abc import Callable, Sequence

from jaxsep.errors import UserError
from jaxsep.stems import canonical, rest_name, same_stem

RENAME = "write :stems=NAME,... after the model"
# Beside vocals alone, these words stand for all that is not vocals.
_VAGUE = ("other", "instruments")


def assumed_stems(count: int) -> tuple[str, ...]:
    """One stem is nearly always the vocals. The order of several differs from model to model."""
    return ("vocals",) if count == 1 else tuple(f"stem{n + 1}" for n in range(count))


def stem_names(
    instruments: Sequence[str], target: str | None, heads: int, warn: Callable[[str], None]
) -> tuple[str, ...]:
    """The name of each head, then of a lone head's rest if the YAML has one for it."""
    names = _listed(instruments, target, heads, warn)
    if any("\ufffd" in name for name in names):
        raise UserError("a stem's name is in an unknown encoding. Save the file as UTF-8.")
    if len(names) != 2 or "vocals" not in map(canonical, names):
        return names
    if heads == 1 and canonical(names[0]) == "vocals":
        is_usual = canonical(names[1]) in _VAGUE or same_stem(names[1], rest_name("vocals"))
        return names[:1] if is_usual else names
    for name in filter(lambda name: canonical(name) in _VAGUE, names):
        warn(
            f"The YAML lists {name!r} beside vocals alone, so it is read as the instrumental. "
            f"If it is something else, {RENAME}."
        )
    return tuple("instrumental" if canonical(name) in _VAGUE else name for name in names)


def _listed(
    instruments: Sequence[str], target: str | None, heads: int, warn: Callable[[str], None]
) -> tuple[str, ...]:
    if target and heads == 1:
        others = [name for name in instruments if _loose(name) != _loose(target)]
        spelt = next((name for name in instruments if name not in others), target)
        return (spelt, *others) if len(instruments) == 2 and len(others) == 1 else (spelt,)
    if not target and not instruments:
        assumed = assumed_stems(heads)
        warn(f"The YAML has no training.instruments. Assumed {', '.join(assumed)}.")
        return assumed
    if not target and (heads, len(instruments)) == (1, 2):
        warn(
            "The YAML lists two instruments and no target, but the weights give one. Assumed the "
            f"first, {instruments[0]!r}. If the two come out swapped, {RENAME}."
        )
    elif target or len(instruments) != heads:
        key, count = ("target_instrument", 1) if target else ("instruments", len(instruments))
        raise UserError(
            f"training.{key} names {count}, but the weights have {heads} stem(s). Name a "
            "single stem in training.target_instrument, or several in training.instruments."
        )
    return tuple(instruments)


def _loose(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(". ")
