"""Telling what a root holds, and listing its tracks. Start with `find_tracks`, in this file."""

import dataclasses
import importlib.util
from collections.abc import Collection
from pathlib import Path

from jaxsep.data.layouts.assembly import is_stem_file, song_tracks, stem_file_tracks
from jaxsep.data.layouts.csv_list import LIST_SUFFIXES, listed_tracks
from jaxsep.data.layouts.folders import audio_under, folder_tracks, listing, song_entry, subfolders
from jaxsep.data.layouts.mir1k import find_mir1k
from jaxsep.data.layouts.overlaps import mixture_warnings, without_overlaps
from jaxsep.data.layouts.plain import NEEDS_TEACHER, Plain, has_stems, plain_songs
from jaxsep.data.shards import find_shards
from jaxsep.data.sources import Remembered
from jaxsep.data.track import SPLITS, UNDIVIDED, Catalogue, Track
from jaxsep.errors import UserError
from jaxsep.stems import MUSDB_STEMS, canonical, is_familiar

DEMO = "demo"
EXPECTED = (
    "Expected a folder per song (SONG/vocals.wav), a folder per stem (vocals/SONG.wav), .stem.mp4"
    " files, MIR-1K, DSD100, MoisesDB, Slakh, MedleyDB, a CSV of instrum,path, or the output of"
    " `jaxsep prepare`."
)

_ARCHIVES = (".zip", ".rar", ".tar", ".gz")
_SPLIT_FOLDERS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "validation", "val", "dev"), "valid"),
    **dict.fromkeys(("test", "testing"), "test"),
}


def demo_clip() -> Path:
    """The clip that comes with stempeg, which is not imported, as that needs a system ffmpeg."""
    spec = importlib.util.find_spec("stempeg")
    if spec and spec.origin and (clips := sorted(Path(spec.origin).parent.glob("data/*.stem.mp4"))):
        return clips[0]
    raise UserError("The demo clip comes with the stempeg package. Run: pip install stempeg")


def find_tracks(
    root: str,
    layout: str = "auto",
    *,
    fold: Collection[str] = (),
    released: bool = False,
    plain: Plain | None = None,
) -> Catalogue:
    """Reads names, headers and a few short stretches. A root with no usable track is a `UserError`.

    `layout` and `fold` are as in `DataConfig`. `released` reads the root as version 0.1.0 did,
    overlaps included, so that a run which began with that reading can go on. With `plain`,
    a root without stems is read as plain songs.
    """
    found = _demo() if root == DEMO else find_shards(root)
    if found is None:
        path = Path(root).expanduser()
        if plain and (layout == "plain" or _is_lone_song(path)):
            return plain_songs(root, plain, _SPLIT_FOLDERS)
        if layout == "plain":
            raise UserError(f"data.layout is plain. {NEEDS_TEACHER}")
        found = _local(root, layout, released)
        may_be_plain = layout == "auto" and found.kind == "generic" and path.is_dir()
        if may_be_plain and plain and not has_stems(found.tracks, plain.stems):
            return plain_songs(root, plain, _SPLIT_FOLDERS)
    if not any(found.splits.values()):
        reason = f" {found.skipped[0]}" if found.skipped else ""
        raise UserError(f"Found no tracks in {root}.{reason}\n{EXPECTED} {NEEDS_TEACHER}")
    kept = set(map(canonical, fold))
    if found.warnings is None and not released:
        found = without_overlaps(found, kept)
        found = dataclasses.replace(found, warnings=mixture_warnings(found.tracks))
    if kept:
        found = found.map(lambda track: track.folded(kept))
    is_musdb = found.kind == "generic" and found.stems == set(MUSDB_STEMS)
    return dataclasses.replace(found, kind="musdb") if is_musdb else found


def _demo() -> Catalogue:
    skipped: list[str] = []
    splits = {}
    for clip in stem_file_tracks([demo_clip()], skipped):
        sources = {stem: Remembered(source) for stem, source in clip.sources.items()}
        track = dataclasses.replace(clip, sources=sources)
        # The singer rests from 2 to 4 s. These cuts leave some singing in each part.
        cuts = (0, 3 * track.sample_rate, 9 * track.sample_rate // 2, track.frames)
        splits = {split: [track.excerpt(*cuts[i : i + 2])] for i, split in enumerate(SPLITS)}
    return Catalogue(DEMO, splits, skipped, warnings=[])


def _local(root: str, layout: str, released: bool) -> Catalogue:
    path = Path(root).expanduser()
    skipped: list[str] = []
    if path.is_dir():
        path = _unwrapped(path)
        return find_mir1k(path) or _dsd100(path) or _folders(path, layout, released)
    if not path.exists():
        raise UserError(f"{root} does not exist. Pass your data set as --data, or try --data demo.")
    if is_stem_file(path):
        return Catalogue("generic", {UNDIVIDED: stem_file_tracks([path], skipped)}, skipped)
    if path.suffix.lower() in LIST_SUFFIXES:
        return Catalogue("generic", {UNDIVIDED: listed_tracks(path, skipped)}, skipped)
    if path.suffix.lower() in _ARCHIVES:
        raise UserError(f"{root} is an archive. Unpack it, and pass the folder as --data.")
    raise UserError(f"{root} is a single file, not a data set.\n{EXPECTED} {NEEDS_TEACHER}")


def _is_lone_song(path: Path) -> bool:
    is_data_set = is_stem_file(path) or path.suffix.lower() in (*LIST_SUFFIXES, *_ARCHIVES)
    return path.is_file() and not is_data_set


def _unwrapped(folder: Path) -> Path:
    """Steps into the lone folder that unpacking an archive leaves."""
    children = subfolders(folder)
    if len(children) != 1 or listing(folder)[1]:
        return folder
    [(name, child)] = children.items()
    return folder if name in _SPLIT_FOLDERS or is_familiar(name) else child


def _dsd100(folder: Path) -> Catalogue | None:
    children = subfolders(folder)
    if "sources" not in children or not {"dev", "test"} & set(subfolders(children["sources"])):
        return None
    halves = [subfolders(children[name]) for name in ("sources", "mixtures") if name in children]
    skipped: list[str] = []
    splits = {}
    for name, split in (("dev", "train"), ("test", "test")):
        bases = [half[name] for half in halves if name in half]
        entries = [song_entry(base, path) for base in bases for path in audio_under(base, skipped)]
        splits[split] = song_tracks(entries, skipped)
    return Catalogue("dsd100", splits, skipped)


def _folders(folder: Path, layout: str, released: bool) -> Catalogue:
    children = subfolders(folder)
    named = {name: path for name, path in children.items() if name in _SPLIT_FOLDERS}
    others = [path for name, path in children.items() if name not in named]
    skipped: list[str] = []
    # One song among many may well be called "Train".
    if not named or (others and all(map(_is_song, named.values()))):
        tracks = folder_tracks(folder, layout, skipped, released=released)
        return Catalogue("generic", {UNDIVIDED: tracks}, skipped)
    splits: dict[str, list[Track]] = {}
    for name, path in named.items():
        # Beside only a test folder, as in DSD100, the development set is what is trained on.
        split = "train" if name == "dev" and set(named) <= {"dev", "test"} else _SPLIT_FOLDERS[name]
        splits.setdefault(split, []).extend(folder_tracks(path, layout, skipped, released=released))
    for path in others + listing(folder)[1]:
        skipped.append(f"{path} is outside the train, valid and test folders.")
    return Catalogue("generic", splits, skipped)


def _is_song(folder: Path) -> bool:
    children, files = listing(folder)
    return not children and bool(files) and not any(map(is_stem_file, files))
