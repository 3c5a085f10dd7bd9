"""How data sets and other tools spell stems in the names of files and folders."""

import re
from collections.abc import Collection, Iterable

from jaxsep.stems import (
    MIXTURE_NAMES,
    canonical,
    check_available,
    is_familiar,
    left_out_of,
    meaning,
)

_MIXTURES = {*MIXTURE_NAMES, "mixtures", "mixes", "mixed", "mixdown", "fullmix", "master"}
_INSTRUMENTALS = {"instrum", "inst", "instrumentals", "accompaniments", "novocals", "no_vocal"}
_MORE_STEMS = {
    *("kick", "snare", "toms", "hihat", "hh", "cymbals", "ride", "crash", "percussion"),
    *("wind", "brass", "keys", "organ", "bowed_strings", "other_keys", "other_plucked"),
    *("dry", "wet", "reverb", "clean"),
}


def is_mixture(name: str) -> bool:
    return name in _MIXTURES or re.sub("[ _-]", "", name) in _MIXTURES


def stem_key(name: str) -> str:
    """`meaning`, which here also covers what only files are called, such as `instrum`."""
    meant = meaning(name)
    return "no_vocals" if meant in _INSTRUMENTALS else meant


def lacked_by(name: str) -> str | None:
    """`left_out_of`, for any spelling of a rest."""
    return left_out_of(stem_key(name))


def looks_like_stem(name: str) -> bool:
    """Whether a file or folder of this name is more likely a stem, or a mixture, than a song."""
    return is_familiar(stem_key(name)) or is_mixture(name) or name in _MORE_STEMS


def as_spelt_in(stem: str, available: Collection[str]) -> str:
    """The name by which to look a model's stem up among those of some tracks."""
    name = canonical(stem)
    if name in available or left_out_of(name) in available:
        return name
    return next((own for own in available if stem_key(own) == stem_key(name)), name)


def check_spelt(stems: Iterable[str], available: Collection[str], where: str) -> None:
    """`check_available`, for any spelling."""
    absent = [stem for stem in stems if as_spelt_in(stem, available) not in available]
    check_available(absent, available, where)


def song_and_stem(name: str, stems: Collection[str] = ()) -> tuple[str, str] | None:
    """The parts of `SONG_vocals`, `SONG - no_vocals` or `SONG_(Vocals)_model`.

    The stem is one of `stems`, or has a well-known name.
    """
    endings = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[ _.-]+", name)]
    # The last bracket first, since a song's own name may have one: `Song (Instrumental)`.
    brackets = [(name[: cut.start()], cut[1]) for cut in re.finditer(r"[ _-]*\(([^()]+)\)", name)]
    for song, stem in [*endings, *reversed(brackets)]:
        if song and ((stem := canonical(stem)) in stems or looks_like_stem(stem)):
            return song, stem
    return None


def only_vocals_and_other(stems: Collection[str]) -> bool:
    """Beside nothing but `vocals`, `other` is the instrumental, and not MUSDB's fourth stem."""
    return set(stems) == {"vocals", "other"}


def other_differs(offered: Iterable[str], held: Collection[str]) -> bool:
    """Whether the tracks' `other` is the instrumental, and a system's only a part of that."""
    parts = (stem for stem in offered if stem not in held and lacked_by(stem) != "vocals")
    return only_vocals_and_other(held) and any(parts)
