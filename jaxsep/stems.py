"""The names of stems: which are allowed, which are the same, and what they mean."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxsep.errors import UserError, suggestion

T = TypeVar("T")

MIXTURE_NAMES = ("mixture", "mix", "linear_mixture")
MUSDB_STEMS = ("drums", "bass", "other", "vocals")
_FAMILIAR = {
    *MIXTURE_NAMES,
    *MUSDB_STEMS,
    *("vocal", "voice", "speech", "noise", "music", "guitar", "piano", "strings", "synth"),
}
_SYNONYMS = {"instrumental": "no_vocals", "accompaniment": "no_vocals", "noreverb": "no_reverb"}


def rest_name(target: str) -> str:
    """A name for the mixture minus `target` that is made from it. See also `outputs_of`."""
    return "accompaniment" if canonical(target) == "vocals" else f"no_{target}"


def check_stem_names(stems: Sequence[str]) -> None:
    """Stems become file names, so each must be one, and differ from the rest in any letter case."""
    if not stems:
        raise UserError("stems: name at least one stem.")
    for stem in stems:
        if not stem.strip(". ") or not stem.isprintable() or set(stem) & set('/\\:*?"<>|'):
            raise UserError(f"stems: {stem!r} cannot be a file name. Rename the stem.")
    if len(set(map(canonical, stems))) < len(stems):
        raise UserError(f"stems: a name appears twice in {', '.join(stems)}.")


def canonical(name: str) -> str:
    """A name without its letter case, as files and the stems of tracks are listed."""
    return unicodedata.normalize("NFC", name).strip().lower()


def meaning(stem: str) -> str:
    """What all names of a stem share: `no_vocals` for `Instrumental` and `accompaniment`."""
    name = canonical(stem)
    plain = re.sub(r"^(no[ _-])*", "", name)
    meant, negations = _SYNONYMS.get(plain, plain), (len(name) - len(plain)) // len("no_")
    return _opposite(meant) if negations % 2 else meant


def _opposite(meant: str) -> str:
    return meant.removeprefix("no_") if meant.startswith("no_") else f"no_{meant}"


def same_stem(first: str, second: str) -> bool:
    """Whether two names are one stem's."""
    return meaning(first) == meaning(second)


def index_of(stem: str, stems: Iterable[str]) -> int | None:
    """Where a stem is among others, under the same name in any letter case or else another."""
    names = list(stems)
    matches = (
        i for form in (canonical, meaning) for i, x in enumerate(names) if form(x) == form(stem)
    )
    return next(matches, None)


def left_out_of(stem: str) -> str | None:
    """The one stem that a rest lacks: `vocals` for `accompaniment`. None for any other stem."""
    if (name := canonical(stem)) in (rest_name("vocals"), "instrumental"):
        return "vocals"
    return name.removeprefix("no_") if name.startswith("no_") else None


def is_familiar(name: str) -> bool:
    """Whether a name is more likely a stem's than a song's."""
    return name in _FAMILIAR or left_out_of(name) in _FAMILIAR


def rest_of(stem: str, available: Collection[str]) -> str | None:
    """The stem to take from the mixture to make `stem`, or None if `stem` stands for itself."""
    lacking = left_out_of(stem)
    return None if stem in available and lacking not in available else lacking


def check_available(stems: Iterable[str], available: Collection[str], where: str) -> None:
    """Refuses a stem that is neither available nor the rest of one that is."""
    for stem in stems:
        name = canonical(stem)
        if name not in available and left_out_of(name) not in available:
            hint = suggestion(name, available)
            raise UserError(f"{where} has no stem called {stem!r}. {hint}")


class ModelOutput(NamedTuple):
    """A stem that a model can give."""

    name: str
    head: int
    """The index into the model's `stems`."""
    is_rest: bool
    """Whether this is the mixture minus that head's estimate."""


def outputs_of(stems: Sequence[str], rest: str | None = None) -> list[ModelOutput]:
    """A model's `stems`, then the rest of each. `rest` is the model's own name for a lone one's."""
    rests = [rest] if rest and len(stems) == 1 else map(_usual_rest, stems)
    own = [ModelOutput(name, head, False) for head, name in enumerate(stems)]
    return own + [ModelOutput(name, head, True) for head, name in enumerate(rests)]


def _usual_rest(stem: str) -> str:
    return _opposite(meant) if (meant := meaning(stem)).startswith("no_") else rest_name(stem)


def assign_names(names: Sequence[str], heads: int) -> tuple[tuple[str, ...], str | None]:
    """A config's `stems` and `rest`, from a name for each head and perhaps a lone head's rest."""
    if len(names) != heads and (heads, len(names)) != (1, 2):
        wanted = "its name, and perhaps its rest's" if heads == 1 else "a name for each, in order"
        raise UserError(f"stems: {len(names)} named, but the model has {heads}. Give {wanted}.")
    check_stem_names(names)
    if len(names) == heads or names[1] == _usual_rest(names[0]):
        return tuple(names[:heads]), None
    return (names[0],), names[1]


def find_output(name: str, stems: Sequence[str], rest: str | None = None) -> ModelOutput | None:
    """The output of a model that is the stem `name`. An estimate comes before a rest."""
    outputs = outputs_of(stems, rest)
    if (index := index_of(name, stems)) is not None:
        return outputs[index]
    rests = outputs[len(stems) :]
    if (index := index_of(name, [output.name for output in rests])) is not None:
        return rests[index]
    head = index_of(_opposite(meaning(name)), stems)
    return None if head is None else rests[head]


def asked_output(name: str, stems: Sequence[str], rest: str | None = None) -> ModelOutput | None:
    """`find_output` for a name that a user gave, which may be the one that version 0.1.0 used.

    That version took `other` from a YAML as it stood. Never match two models' stems with this.
    """
    if found := find_output(name, stems, rest):
        return found
    meant = set(map(meaning, stems))
    was_other = "no_vocals" in meant and meant <= {"vocals", "no_vocals"}
    renamed = {"other": "no_vocals", "no_other": "vocals"}.get(meaning(name))
    return find_output(renamed, stems, rest) if was_other and renamed else None


class ByStem(dict[str, T]):
    """A dict by stem that also answers to the other names of each, and lists only its own.

    Args:
        items: As for `dict`.
        stems: The `stems` of the model that gave them, if one did.
        rest: That model's `rest`.
    """

    def __init__(self, items: Any = (), stems: Sequence[str] = (), rest: str | None = None) -> None:
        super().__init__(items)
        self._stems, self._rest = stems, rest

    def _own_key(self, name: object) -> str | None:
        if not isinstance(name, str):
            return None
        keys = list(self)
        index = index_of(name, keys)
        if index is None and (output := asked_output(name, self._stems, self._rest)):
            index = index_of(output.name, keys)
        return None if index is None else keys[index]

    def __missing__(self, name: str) -> T:
        if (key := self._own_key(name)) is None:
            raise KeyError(name)
        return self[key]

    def __contains__(self, name: object) -> bool:
        return self._own_key(name) is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def pop(self, name: str, *default: Any) -> Any:
        return super().pop(
            name if super().__contains__(name) else self._own_key(name) or name, *default
        )
