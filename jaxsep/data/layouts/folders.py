"""Finding the tracks in a folder that has one subfolder per song, or one per stem."""

import dataclasses
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from jaxsep.audio.decode import AUDIO_SUFFIXES
from jaxsep.data.layouts.assembly import (
    Entry,
    equally_long,
    is_stem_file,
    paired,
    song_tracks,
    stem_file_tracks,
)
from jaxsep.data.layouts.multitracks import (
    has_stem_folders,
    holds_many_songs,
    labelled_tracks,
    stem_folder_tracks,
)
from jaxsep.data.spelling import is_mixture, looks_like_stem, song_and_stem
from jaxsep.data.track import Track
from jaxsep.errors import UserError
from jaxsep.stems import canonical, is_familiar

MAX_DEPTH = 4
_VIDEO = (".mkv", ".webm", ".mov", ".m4v", ".avi")
# A title may start with dots too: "...And More", ".38 Special".
_HIDDEN = re.compile(r"__|\.(?![. ]|\d+:? )")


def listing(folder: Path) -> tuple[list[Path], list[Path]]:
    """A folder's subfolders and audio files, in order, without hidden ones."""
    try:
        with os.scandir(folder) as scan:
            found = sorted((entry.name, entry.is_dir()) for entry in scan)
    except OSError as error:
        raise UserError(f"Cannot read {folder}: {error.strerror or error}.") from error
    shown = [(folder / name, is_dir) for name, is_dir in found if not _HIDDEN.match(name)]
    return (
        [path for path, is_dir in shown if is_dir],
        [path for path, is_dir in shown if not is_dir and _is_audio(path)],
    )


def _is_audio(path: Path) -> bool:
    """A video beside the stems is no stem, unless it is named like one."""
    suffix = path.suffix.lower()
    return suffix in AUDIO_SUFFIXES or (suffix in _VIDEO and looks_like_stem(stem_name(path)))


def subfolders(folder: Path) -> dict[str, Path]:
    return {canonical(path.name): path for path in listing(folder)[0]}


def audio_under(folder: Path, skipped: list[str], above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """The audio files at most `MAX_DEPTH` folders down. Links are followed, but not in circles."""
    if folder.resolve() in above:
        return
    try:
        children, files = listing(folder)
    except UserError as error:
        skipped.append(str(error))
        return
    yield from files
    for child in children:
        if len(above) < MAX_DEPTH:
            yield from audio_under(child, skipped, (*above, folder.resolve()))
        else:
            skipped.append(f"{child} is more than {MAX_DEPTH} folders down.")


def folder_tracks(
    folder: Path, layout: str, skipped: list[str], *, released: bool = False
) -> list[Track]:
    """All tracks under a folder. `layout` and `released` are as in `find_tracks`."""
    files = list(audio_under(folder, skipped))
    labelled: list[Track] = []
    if released:
        files = [x for x in files if not any(p[0] == "." for p in x.relative_to(folder).parts)]
        files = [path for path in files if path.suffix.lower() not in _VIDEO]
    elif layout == "auto":
        labelled, files = labelled_tracks(files, skipped)
    loose = [path for path in files if path.parent == folder and not is_stem_file(path)]
    nested = [path for path in files if path.parent != folder and not is_stem_file(path)]
    is_song = any(is_familiar(stem_name(path)) for path in loose)
    if layout == "multitrack":
        tracks = stem_folder_tracks(folder, loose + nested, skipped)
    elif layout == "auto" and nested and not released and has_stem_folders(folder, nested):
        tracks = _deep_tracks(folder, loose, nested, skipped)
    elif nested and not is_song:
        skipped += [f"{path} is in no song's or stem's folder." for path in loose]
        tracks = (_released_tracks if released else _nested_tracks)(folder, nested, layout, skipped)
    elif layout == "auto" and not (is_song or released) and (flat := _flat_entries(loose)):
        named = {entry.path for entry in flat}
        skipped += [f"{path} is not named SONG_STEM." for path in loose if path not in named]
        tracks = song_tracks(flat, skipped)
    else:
        skipped += [f"{path} is below a song's folder." for path in nested]
        tracks = _one_song(folder, loose, skipped)
        if not is_song and layout != "songs" and tracks and not equally_long(tracks[0]):
            skipped.append(f"The files in {folder} differ in length and have no stem's name.")
            tracks = []
    decoded = {track.name for track in tracks}
    packed = stem_file_tracks(filter(is_stem_file, files), skipped)
    return labelled + tracks + [track for track in packed if track.name not in decoded]


def stem_name(path: Path) -> str:
    """`Song/Vocals.wav` and `Song/Song - Vocals.wav` both give `vocals`."""
    song = re.escape(canonical(path.parent.name))
    return re.sub(rf"^{song}[ _-]+(?=.)", "", canonical(path.stem))


def song_entry(folder: Path, path: Path) -> Entry:
    return Entry(" - ".join(path.parent.relative_to(folder).parts), stem_name(path), path)


def _deep_tracks(
    folder: Path, loose: list[Path], nested: list[Path], skipped: list[str]
) -> list[Track]:
    """Each `X/STEM/*.wav` is a song, or else a whole data set with a folder per stem."""
    if not holds_many_songs(nested):
        return stem_folder_tracks(folder, loose + nested, skipped)
    homes: dict[Path, list[Path]] = defaultdict(list)
    for path in loose + nested:
        if path.parent != folder and looks_like_stem(canonical(path.parent.name)):
            homes[path.parent.parent].append(path)
        else:
            skipped.append(f"{path} is in no stem's folder.")
    return [
        dataclasses.replace(track, name=" - ".join([*home.relative_to(folder).parts, track.name]))
        for home, files in homes.items()
        for track in _by_stem(home, files, skipped)
    ]


def _nested_tracks(folder: Path, files: list[Path], layout: str, skipped: list[str]) -> list[Track]:
    tops = {path: canonical(path.relative_to(folder).parts[0]) for path in files}
    mixtures = [path for path in files if is_mixture(tops[path])]
    of_songs = {canonical(path.stem) for path in mixtures} & set(tops.values())
    if layout == "stems" or (
        layout == "auto"
        and not of_songs
        and (_are_numbered(files) or _sorted_by_stem(folder, files, looks_like_stem))
    ):
        return _by_stem(folder, files, skipped)
    entries = [song_entry(folder, path) for path in files if not is_mixture(tops[path])]
    songs = {canonical(entry.path.parent.name): entry.song for entry in entries}
    for path in mixtures:
        song = songs.get(canonical(path.parent.name)) or songs.get(canonical(_untagged(path)))
        # With no such song, this is a song that is called "Master" or "Mixes".
        entries.append(Entry(song, "mixture", path) if song else song_entry(folder, path))
    return song_tracks(entries, skipped)


def _released_tracks(
    folder: Path, files: list[Path], layout: str, skipped: list[str]
) -> list[Track]:
    if layout == "stems" or (layout == "auto" and _sorted_by_stem(folder, files, is_familiar)):
        return paired(song_tracks((_stem_entry(folder, path) for path in files), skipped))
    return song_tracks((song_entry(folder, path) for path in files), skipped)


def _by_stem(folder: Path, files: list[Path], skipped: list[str]) -> list[Track]:
    """`kick/kick_1.wav` and `snare/snare_1.wav` are one song, unless they differ in length."""
    entries: list[Entry] = []
    shortened: dict[str, list[Entry]] = defaultdict(list)
    for path in files:
        entry = _stem_entry(folder, path)
        entry = entry._replace(stem="mixture") if is_mixture(entry.stem) else entry
        shortened[entry.song.removesuffix(path.stem) + _untagged(path)].append(entry)
    for song, group in shortened.items():
        short = [entry._replace(song=song) for entry in group]
        is_guess = len({entry.song for entry in group}) > 1
        is_song = is_guess and any(map(equally_long, song_tracks(short, [])))
        has_mixture = is_guess and any(entry.stem == "mixture" for entry in group)
        entries += short if is_song or has_mixture else group
    return paired(song_tracks(entries, skipped))


def _untagged(path: Path) -> str:
    """A file's name without its folder's, at either end: `1` for `kick/kick_1.wav`."""
    name = canonical(path.parent.name)
    tag = "mix(?:ture)?s?" if is_mixture(name) else f"{re.escape(name.removesuffix('s'))}s?"
    return re.sub(rf"(?i)^{tag}(?:[ _-]+(?=.)|(?=\d))|(?<=.)[ _-]+{tag}$", "", path.stem, count=1)


def _are_numbered(files: list[Path]) -> bool:
    """Whether each file is named for its folder and a number, as `kick/kick_1.wav` is."""
    return all(path.stem != (rest := _untagged(path)) and rest.isdecimal() for path in files)


def _flat_entries(files: list[Path]) -> list[Entry]:
    """The `SONG_STEM.wav` files, if most are such, and they are several songs of several stems."""
    entries = [Entry(*parts, path) for path in files if (parts := song_and_stem(path.stem))]
    sizes = Counter(entry.song for entry in entries).values()
    is_flat = sum(size > 1 for size in sizes) > 1 or list(sizes) == [len(files)] != [1]
    return entries if is_flat and 2 * len(entries) > len(files) else []


def _stem_entry(folder: Path, path: Path) -> Entry:
    stem, *song = path.relative_to(folder).with_suffix("").parts
    return Entry(" - ".join(song), canonical(stem), path)


def _one_song(folder: Path, files: list[Path], skipped: list[str]) -> list[Track]:
    name = Path(os.path.abspath(folder)).name
    return song_tracks((Entry(name, stem_name(path), path) for path in files), skipped)


def _sorted_by_stem(folder: Path, files: list[Path], is_stem: Callable[[str], bool]) -> bool:
    """Whether the subfolders are named after stems, and not the files in them."""

    def share(names: Collection[str]) -> float:
        return sum(map(is_stem, names)) / len(names)

    folders = {canonical(path.relative_to(folder).parts[0]) for path in files}
    names = Counter(stem_name(path) for path in files)
    if lead := share(folders) - share(list(names.elements())):
        return lead > 0
    return len(folders) > 1 and max(names.values()) == 1
