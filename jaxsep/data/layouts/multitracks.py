"""Data sets in which a stem is the sum of several files: MoisesDB, Slakh and MedleyDB."""

import contextlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from jaxsep.checkpoints.torch.safe_yaml import read_yaml
from jaxsep.data.layouts.assembly import summed_tracks
from jaxsep.data.sources import File
from jaxsep.data.spelling import is_mixture, looks_like_stem
from jaxsep.data.track import Track
from jaxsep.errors import UserError
from jaxsep.stems import MUSDB_STEMS, canonical

# MedleyDB's instruments that belong to a usual stem. Any other is a stem under its own name.
_FAMILIES = {
    "vocals": r".*(singer|speaker|rapper|screamer)|vocalists|choir|beatboxing",
    "drums": r"drum (set|machine)|(kick|snare|bass) drum|toms|high hat|cymbal",
    "bass": r"(electric|double) bass",
    "guitar": r".* guitar",
    "piano": r"(.* )?piano",
}

_MOISES_MARK = "data.json"
_MOST_PARTS = 24

_Files = dict[str, list[Path]]


def labelled_tracks(files: Sequence[Path], skipped: list[str]) -> tuple[list[Track], list[Path]]:
    """The songs of Slakh and MedleyDB, whose stems a YAML names, and the files of no such song."""
    parts: dict[Path, list[Path]] = defaultdict(list)
    readers: dict[Path, Callable[[Path, list[Path]], _Files]] = {}
    for path in files:
        name = canonical(f"{path.parent.name}/{path.stem}")
        is_slakh = re.fullmatch(r"stems/s\d+", name)
        if is_slakh or re.fullmatch(r".+_stems/.+_stem_\d+", name):
            parts[song := _folder_of(path).parent].append(path)
            readers[song] = _slakh_stems if is_slakh else _medleydb_stems
    if not any(reader is _medleydb_stems or _slakh_yaml(s) for s, reader in readers.items()):
        return [], list(files)
    mixes = {
        _folder_of(path): path for path in files if is_mixture(canonical(path.stem).split("_")[-1])
    }
    songs = {}
    for song, name in _names(list(parts)).items():
        try:
            stems = readers[song](song, parts[song])
        except UserError as error:
            skipped.append(f"{name}: {error}")
        else:
            songs[name] = stems | ({"mixture": [mixes[song]]} if song in mixes else {})
    others = [path for path in files if parts.keys().isdisjoint(_absolute(path).parents)]
    return summed_tracks(songs, skipped, complete=True), others


def has_stem_folders(folder: Path, files: Sequence[Path]) -> bool:
    """Whether most files lie in `SONG/STEM/`, as MoisesDB's do. `folder` may be one such song."""
    if (folder / _MOISES_MARK).is_file() and all(looks_like_stem(_stem(path)) for path in files):
        return True

    def votes(path: Path) -> bool:
        parts = list(map(canonical, path.relative_to(folder).with_suffix("").parts))
        if len(parts) < 3 or looks_like_stem(parts[0]) or not looks_like_stem(parts[-2]):
            return False
        # `Piano/vocals.wav` is a stem of a song that is called Piano.
        return parts[-1] == parts[-2] or parts[-1] not in MUSDB_STEMS

    return 2 * sum(map(votes, files)) > len(files)


def holds_many_songs(files: Sequence[Path]) -> bool:
    """Whether the fullest stem folder has a file for each song, rather than the parts of one."""
    [(fullest, count)] = Counter(path.parent for path in files).most_common(1)
    if (fullest.parent / _MOISES_MARK).is_file():
        return False
    if count > _MOST_PARTS:
        return True
    seconds = []
    for path in files:
        with contextlib.suppress(UserError):
            if path.parent == fullest:
                info = File.open(path).info
                seconds.append(info.frames / info.sample_rate)
    return bool(seconds) and min(seconds) < 0.9 * max(seconds)


def stem_folder_tracks(folder: Path, files: Sequence[Path], skipped: list[str]) -> list[Track]:
    """A track for each `SONG/STEM/*.wav`. A file in the song's own folder is a stem by itself."""
    homes = {path.parent.parent for path in files if looks_like_stem(_stem(path))}
    homes = homes or {path.parent.parent for path in files}
    found: dict[Path, _Files] = defaultdict(lambda: defaultdict(list))
    for path in files:
        if path.parent.parent in homes:
            found[path.parent.parent][_stem(path)].append(path)
        elif path.parent in homes:
            found[path.parent][canonical(path.stem)].append(path)
        else:
            skipped.append(f"{path} is not in SONG/STEM/, as the other files in {folder} are.")
    songs = {name: found[song] for song, name in _names(list(found)).items()}
    return summed_tracks(songs, skipped, complete=False)


def _slakh_stems(song: Path, files: list[Path]) -> _Files:
    if not (path := _slakh_yaml(song)):
        raise UserError(f"{song} has no metadata.yaml, which names its stems. Copy it again.")
    stems: _Files = defaultdict(list)
    for file, classes in _labels(path, files, "inst_class").items():
        stems[classes[0].removesuffix(" (continued)")].append(file)
    return stems


def _slakh_yaml(song: Path) -> Path | None:
    return path if (path := song / "metadata.yaml").is_file() else None


def _medleydb_stems(song: Path, files: list[Path]) -> _Files:
    name = f"{files[0].parent.name[: -len('_STEMS')]}_METADATA.yaml"
    places = [song / name, *(above / "Metadata" / name for above in song.parents[:3])]
    if not (path := next(filter(Path.is_file, places), None)):
        raise UserError(
            f"{name}, which names its stems, is missing. Copy the Metadata folder of"
            f" github.com/marl/medleydb into {song.parent}."
        )
    stems: _Files = defaultdict(list)
    for file, instruments in _labels(path, files, "instrument").items():
        families = set(map(_family, instruments))
        stems[families.pop() if len(families) == 1 else "other"].append(file)
    return stems


def _family(instrument: str) -> str:
    families = (stem for stem, pattern in _FAMILIES.items() if re.fullmatch(pattern, instrument))
    return next(families, instrument.replace("/", " "))


def _labels(path: Path, files: list[Path], key: str) -> dict[Path, list[str]]:
    """What the YAML's `stems: {S01: {key: ...}}` says of each file, which ends in its number."""
    try:
        document = read_yaml(path)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    entries = document.get("stems") if isinstance(document, Mapping) else None
    entries = entries if isinstance(entries, Mapping) else {}
    by_number = {_number(str(name)): entry for name, entry in entries.items()}
    labels = {}
    for file in files:
        entry = by_number.get(_number(file.stem))
        if not isinstance(entry, Mapping) or not (label := entry.get(key)):
            raise UserError(f"{path} gives no {key} for {file.name}. Add it under stems.")
        labels[file] = [canonical(str(x)) for x in (label if isinstance(label, list) else [label])]
    return labels


def _number(name: str) -> int | None:
    return int(digits[0]) if (digits := re.search(r"\d+$", name.strip())) else None


def _names(songs: Sequence[Path]) -> dict[Path, str]:
    """Each song's folder name, after its parent's if that is what tells two apart."""
    folders = {song: _absolute(song) for song in songs}
    counts = Counter(folder.name for folder in folders.values())
    top = os.path.commonpath(list(folders.values())) if folders else ""
    return {
        song: folder.name if counts[folder.name] == 1 else " - ".join(folder.relative_to(top).parts)
        for song, folder in folders.items()
    }


def _stem(path: Path) -> str:
    return canonical(path.parent.name)


def _folder_of(path: Path) -> Path:
    return _absolute(path).parent


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))
