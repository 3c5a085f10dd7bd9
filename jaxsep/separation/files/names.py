"""The template that says what stems are called."""

import re
import string
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from jaxsep.audio.formats import FORMATS
from jaxsep.errors import UserError, suggestion

DEFAULT_TEMPLATE = "{track}/{stem}"
_TAGS = ("title", "artist", "album", "album_artist", "number")
_FIELDS = ("track", "stem", "model", "ext", *_TAGS)
_STEM = "\0"
"""Stands for the stem in a pattern, since no file name can hold it."""
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|]')
_MOST_BYTES = 80


class Pattern(NamedTuple):
    """One track's file names, without their suffix."""

    folder: Path
    """The deepest folder that holds all of its stems."""
    rest: str

    @property
    def is_own_folder(self) -> bool:
        return self.rest == _STEM and bool(self.folder.parts)

    def name(self, stem: str) -> str:
        return self.rest.replace(_STEM, stem)


class Template:
    """Text with fields in braces. It names files within the output folder, whatever fills it."""

    def __init__(self, text: str = DEFAULT_TEMPLATE, extension: str = "wav") -> None:
        self._extension = extension
        bare = re.sub(rf"\.(\{{ext\}}|{extension})$", "", text, flags=re.IGNORECASE)
        if (suffix := bare.rpartition(".")[2].lower()) in FORMATS and "." in bare:
            raise UserError(f"--name ends in .{suffix}. Leave that out, and add --format {suffix}.")
        parts = re.split(r"[/\\]", bare.removeprefix("./"))
        if PureWindowsPath(text).anchor or "\0" in text or not all(p.strip(". ") for p in parts):
            raise UserError(
                f"--name {text!r} must name a file within the output folder, "
                f"as in {DEFAULT_TEMPLATE}. "
                "-o chooses that folder."
            )
        self._parts = [_parsed(part, text) for part in parts]
        self._fields = [field for part in self._parts for _, field in part if field]

    @property
    def names_stems(self) -> bool:
        return "stem" in self._fields

    @property
    def uses_tags(self) -> bool:
        return not set(self._fields).isdisjoint(_TAGS)

    def pattern(self, track: Path, model: str, tags: Mapping[str, str], copy: int = 1) -> Pattern:
        """`track` is the input's name, under any folders that it was found in.

        Each `copy` after the first has its number after the track's name, or the nearest to one.
        """
        tags = {name.lower(): value for name, value in tags.items()}
        number = re.match(r"\d{1,9}", tags.get("track", ""))
        values = {name: _safe(tags.get(name, "")) for name in _TAGS}
        values |= {"number": f"{int(number[0]) if number else 0:02}", "model": _safe(model)}
        values |= {"track": track.name, "stem": _STEM, "ext": self._extension}
        values["title"] = values["title"] or track.name
        values["album_artist"] = values["album_artist"] or values["artist"]
        mark = f" ({copy})" if copy > 1 else ""
        marked = next((name for name in ("track", *_TAGS, "model") if name in self._fields), None)
        parts: list[str] = []
        above = track.parent.parts
        for part in self._parts:
            if any(field == "track" for _, field in part):
                parts, above = [*parts, *above], ()
            filled = (
                text + ((values[field] or "Unknown") + mark * (field == marked) if field else "")
                for text, field in part
            )
            parts.append("".join(filled))
        parts[-1] += "" if marked else mark
        shared = next((n for n, part in enumerate(parts) if _STEM in part), len(parts) - 1)
        return Pattern(Path(*parts[:shared]), "/".join(parts[shared:]))


def _parsed(part: str, whole: str) -> list[tuple[str, str | None]]:
    """Each piece of text, and the field after it."""
    try:
        pieces = list(string.Formatter().parse(part))
    except ValueError:
        raise UserError(f"--name {whole!r} has a lone brace. Write {{{{ or }}}} for one.") from None
    for _, field, form, conversion in pieces:
        if field is not None and (field not in _FIELDS or form or conversion):
            written = (
                field + (f"!{conversion}" if conversion else "") + (f":{form}" if form else "")
            )
            raise UserError(f"--name has no field {{{written}}}. {suggestion(field, _FIELDS)}")
    return [(text, field) for text, field, _, _ in pieces]


def _safe(text: str) -> str:
    """A tag as part of one file name, on any system."""
    short = _UNSAFE.sub("_", text).encode(errors="replace")[:_MOST_BYTES]
    return short.decode(errors="ignore").strip(". ")
