"""Giving each input's stems a place of their own, with a record of what they were made from."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import os
import re
import tempfile
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from jaxsep.audio.decode import AUDIO_SUFFIXES, FilePath
from jaxsep.errors import UserError
from jaxsep.files import file_hash, publish, write_json
from jaxsep.separation.files.names import Pattern, Template
from jaxsep.settings import settings

RECORD_NAME = ".jaxsep.json"
VERSION = 1
_SHARED_RECORD = re.compile(r"\.jaxsep\.[\da-f]{16}\.json")
_LOCK_NAME, _LOCK_SECONDS = ".jaxsep.lock", 120
_MOST_UNUSED = 8
"""The search for an input's earlier stems ends after so many numbers with no record."""


@settings
class Record:
    version: int = VERSION
    location: str
    """A hash of the input's path, which tells a changed input from another of the same name."""
    content: str
    """A hash of the input's bytes."""
    recipe: dict[str, Any]
    """The models and options."""
    files: dict[str, str]
    """A hash of each stem's file."""
    earlier: dict[str, str] = dataclasses.field(default_factory=dict)
    """The same for stems that the same models left here under other options."""

    def write(self, folder: Path, name: str = RECORD_NAME) -> None:
        fields = dataclasses.asdict(self)
        write_json(folder / name, {k: v for k, v in fields.items() if k != "earlier" or v})

    def files_are_intact(self, folder: Path) -> bool:
        return all(
            (folder / name).is_file() and file_hash(folder / name) == stored
            for name, stored in self.files.items()
        )


def read_record(folder: Path, name: str = RECORD_NAME) -> Record | None:
    """None if there is none, or it is damaged."""
    path = folder / name
    try:
        fields = json.loads(path.read_bytes())
        if fields["version"] <= VERSION:
            return Record(**fields)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    raise UserError(f"{path} is from a newer jaxsep. Upgrade, or choose another output folder.")


def recorded_stems(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """The stems of the tracks that share `folder`, going by the records among its `names`."""
    for name in filter(_SHARED_RECORD.fullmatch, names):
        if record := read_record(folder, name):
            yield from (folder / stem for stem in record.earlier | record.files)


class Fingerprint:
    """An input as a `Record` knows it."""

    def __init__(self, path: FilePath) -> None:
        self._path = Path(path)
        self.location = hashlib.sha256(os.fsencode(self._path.resolve())).hexdigest()

    @functools.cached_property
    def content(self) -> str:
        return file_hash(self._path)


class Order(NamedTuple):
    """The stems that are wanted of one input."""

    patterns: Callable[[int], Pattern]
    """Their names at the first try, the second and so on."""
    source: Fingerprint
    recipe: dict[str, Any]
    extension: str


class Place:
    """One choice of names for an order's stems, and what is there now."""

    def __init__(self, root: Path, order: Order, copy: int) -> None:
        self._order, self.copy, self.pattern = order, copy, order.patterns(copy)
        self.folder = root / self.pattern.folder
        self._record_name = RECORD_NAME
        self.key = _key(self.folder)
        if not self.pattern.is_own_folder:
            digest = hashlib.sha256(os.fsencode(_folded(self.pattern.rest))).hexdigest()
            self._record_name = f".jaxsep.{digest[:16]}.json"
            self.key = _key(self.folder / self._record_name)
        self.record = read_record(self.folder, self._record_name)
        self.kept: list[Path] = []
        """The edited stems that `fill` left alone."""
        self.displaced_from: Path | None = None
        """Where the stems would have gone, but for others of the same input."""

    def path(self, stem: str) -> Path:
        return self.folder / self._name(stem)

    def _name(self, stem: str) -> str:
        return f"{self.pattern.name(stem)}.{self._order.extension}"

    @property
    def has_same_input(self) -> bool:
        record, source = self.record, self._order.source
        return bool(
            record and (record.location == source.location or record.content == source.content)
        )

    @property
    def has_same_models(self) -> bool:
        """Whether the same models were run here on the same part of the input."""
        theirs, ours = self.record.recipe if self.record else {}, self._order.recipe
        return self.has_same_input and all(
            theirs.get(k) == ours.get(k) for k in ("models", "excerpt")
        )

    @property
    def has_same_recipe(self) -> bool:
        record, order = self.record, self._order
        # Stems in float32 also serve a wish for `auto`.
        exact = {k: v for k, v in order.recipe.items() if (k, v) != ("precision", "auto")}
        return bool(
            record
            and record.recipe in (order.recipe, exact)
            and record.content == order.source.content
        )

    @property
    def is_finished(self) -> bool:
        """Whether every stem is there, as it was made or as it has been edited."""
        if self.record is None or not self.has_same_recipe:
            return False
        earlier = self.record.earlier
        return all(
            (self.folder / name).is_file()
            and (earlier.get(name, made) == made or file_hash(self.folder / name) != earlier[name])
            for name, made in self.record.files.items()
        )

    def edited(self, stems: Iterable[str] | None = None) -> list[Path]:
        """The files of these stems, or of the recorded ones, that are not as we left them."""
        files, earlier = (self.record.files, self.record.earlier) if self.record else ({}, {})
        return [
            path
            for name in (files if stems is None else map(self._name, stems))
            if os.path.lexists(path := self.folder / name)
            and not (path.is_file() and file_hash(path) in (files.get(name), earlier.get(name)))
        ]

    def fill(self, drafts: Mapping[str, Path], hashes: Mapping[str, str], overwrite: bool) -> None:
        """Gives the drafts their names. The record comes first, so no stem is ever without one."""
        self.kept = [] if overwrite else self.edited(drafts)
        before = self.record.earlier | self.record.files if self.record else {}
        files = {self._name(stem): hashes[stem] for stem in drafts}
        source, recipe = self._order.source, self._order.recipe
        record = functools.partial(
            Record, location=source.location, content=source.content, recipe=recipe, files=files
        )
        left = {k: v for k, v in before.items() if k not in files and self.has_same_models}
        # Until they are replaced, the old stems must not pass for edited ones.
        replaced = {name: before[name] for name in files if name in before}
        record(earlier=left | replaced).write(self.folder, self._record_name)
        for stem, draft in drafts.items():
            if (path := self.path(stem)) not in self.kept:
                path.parent.mkdir(parents=True, exist_ok=True)
                publish(draft, path)
        if replaced:
            record(earlier=left).write(self.folder, self._record_name)


class Folders:
    """Hands out places under `root`, adding " (2)" and so on to a name that is taken.

    A place is taken if it holds an input or the stems of another input. Unless `overwrite`, it is
    also taken by other models' stems, and by audio that we did not write or that has been edited.
    """

    def __init__(self, root: Path, inputs: Iterable[Path], overwrite: bool) -> None:
        self.root, self._overwrite = root, overwrite
        resolved = [path.resolve() for path in inputs]
        self._inputs = set(map(_key, resolved))
        self._taken = {_key(path.parent) for path in resolved}
        self._keys_in = functools.cache(_keys_in)

    def claim(self, name: Path, source: Fingerprint) -> Path:
        """The folder for an input under the default template, whatever models were run on it."""
        order = Order(functools.partial(Template().pattern, name, "", {}), source, {}, "")
        place = self.likely(order)
        self._taken.add(place.key)
        return place.folder

    def likely(self, order: Order) -> Place:
        """The first place that is the input's own or is empty."""
        return next(p for p in self._places(order) if p.has_same_input or self._is_empty(p, ()))

    def finished(self, order: Order) -> Place | None:
        """Where the stems are, if they need not be made again."""
        place = (
            None if self._overwrite else next((p for p in self._own(order) if p.is_finished), None)
        )
        if place:
            self._taken.add(place.key)
        return place

    def deliver(self, order: Order, drafts: Mapping[str, Path]) -> Place:
        """Moves each stem's draft to its name.

        The place is chosen last and confirmed under a lock, so that neither another command nor
        an edit made during the separation can be overwritten.
        """
        hashes = {stem: file_hash(draft) for stem, draft in drafts.items()}
        while True:
            own = list(self._own(order))
            own.sort(key=lambda place: (not place.has_same_recipe, not place.has_same_models))
            choices = itertools.chain(own, self._places(order))
            chosen = next(place for place in choices if self._accepts(place, drafts))
            with _locked(chosen.folder):
                place = Place(self.root, order, chosen.copy)
                if self._accepts(place, drafts):
                    place.fill(drafts, hashes, self._overwrite)
                    break
        self._taken.add(place.key)
        if own and not place.has_same_input:
            place.displaced_from = own[0].folder
        return place

    def _places(self, order: Order) -> Iterator[Place]:
        places = (Place(self.root, order, copy) for copy in itertools.count(1))
        return (place for place in places if place.key not in self._taken)

    def _own(self, order: Order) -> Iterator[Place]:
        unused = 0
        for place in self._places(order):
            if (unused := 0 if place.record else unused + 1) > _MOST_UNUSED:
                return
            if place.has_same_input:
                yield place

    def _accepts(self, place: Place, stems: Iterable[str]) -> bool:
        paths = [place.path(stem) for stem in stems]
        if any(_key(path) in self._inputs or os.path.isdir(path) for path in paths):
            return False
        if not place.has_same_input:
            return self._is_empty(place, stems)
        if self._overwrite or place.has_same_recipe:
            return True
        return place.has_same_models and not place.edited(stems)

    def _is_empty(self, place: Place, stems: Iterable[str]) -> bool:
        folder = place.folder
        if place.record:
            return False
        if not place.pattern.is_own_folder:
            return self._overwrite or not place.edited(stems)
        if not os.path.isdir(folder):
            return not os.path.lexists(folder) and place.key not in self._keys_in(folder.parent)
        files = (path for path in folder.iterdir() if not path.name.startswith("."))
        return self._overwrite or not any(path.suffix.lower() in AUDIO_SUFFIXES for path in files)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """A lock that is a file's existence works on any file system, and leaves nothing behind."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.SoftFileLock(folder / _LOCK_NAME, timeout=_LOCK_SECONDS):
            yield
    except filelock.Timeout:
        raise UserError(
            f"{folder} is locked. If no other jaxsep is writing there, delete its {_LOCK_NAME}."
        ) from None


def check_writable(folder: Path) -> None:
    """Tries a file in `folder`, or where it would be made, and leaves nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"0")
    except OSError as error:
        raise UserError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with -o."
        ) from error


def _keys_in(folder: Path) -> set[str]:
    return {_key(path) for path in folder.iterdir()} if os.path.isdir(folder) else set()


def _key(folder: Path) -> str:
    return _folded(os.path.realpath(folder))


def _folded(name: str) -> str:
    """Equal for names that some file systems do not tell apart."""
    return unicodedata.normalize("NFC", name).casefold()
