"""The training and validation audio of the built-in models, from its sources.

Every file is levelled and written as 16-bit WAV, which is the quickest to crop.
"""

import io
import itertools
import json
import subprocess
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from jaxsep.audio import encode
from jaxsep.audio.channels import Audio, match_channels
from jaxsep.audio.resample import resample
from jaxsep.data.layouts.mir1k import find_mir1k, singer
from jaxsep.errors import UserError

RATE = 44100
LEVELS_DB = {"vocals": -27, "accompaniment": -24}
# The roots beside `bands`, which weighs 1 and is validated on. Voices and music each sum to 10.
WEIGHTS = {
    "songs": 0.7,
    "karaoke": 2.2,
    "pop-voices": 2.8,
    "solo-voices": 3.3,
    "rock": 2.4,
    "games": 3.7,
}
KARAOKE_SINGERS = ("abjones", "amy", "annar", "bobon")

# Debian's packages, with the place of their music.
ROCK = ("fretsonfire-songs-muldjord", "fretsonfire-songs-sectoid")
GAMES = {
    "blobwars-data": "blobwars/music/*",
    "lincity-ng-data": "lincity-ng/music/default/*.ogg",
    "nexuiz-music": "nexuiz/data/music.pk3",
    "supertuxkart-data": "supertuxkart/data/music/*.ogg",
    "xmoto-data": "xmoto/Textures/Musics/*.ogg",
}
SHORTEST_GAME_SECONDS = 30

# No file with one of these in its name is trained on.
VALID_SONGS = ("Britpop", "Punk", "Rockabilly")
VALID_VOICES = ("AClassicEducation", "BigTroubles", "FamilyBand", "HopAlong", "StrandOfOaks")
VALID_MUSIC = ("armygeddon", "War of freedom", "hacienda", "ridealong", "annar_3", "bobon_2")

Stems = dict[str, Audio]


def make_data(sources: Path, packages: Path, folder: Path) -> None:
    """Fills `folder` with a subfolder for each root, whole or not at all."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft, held = Path(scratch, "data"), {}
        for root, name, stems in itertools.chain(_recordings(sources), _instrumentals(packages)):
            stems = _levelled(stems)
            if any(part in name for part in VALID_SONGS + VALID_VOICES + VALID_MUSIC):
                held[name] = stems
            elif len(stems) > 1:
                _write(draft / root / "train" / name, stems)
            else:
                [(stem, audio)] = stems.items()
                _write(draft / root / stem, {name: audio})
        for name, stems in _validation(held):
            _write(draft / "bands" / "valid" / name, stems)
        draft.rename(folder)


def settings_for(folder: Path) -> list[str]:
    """What `jaxsep train --set` needs to read that folder."""
    more = [[str(folder / root), weight] for root, weight in WEIGHTS.items()]
    return [f"data.root={folder / 'bands'}", f"data.extra_roots={json.dumps(more)}"]


def _recordings(sources: Path) -> Iterator[tuple[str, str, Stems]]:
    """The root, name and stems of all that has a singer or a studio band."""
    for song in _found(sources, "bands/train/*"):
        yield "bands", song.name, {stem: _read(song / f"{stem}.ogg") for stem in LEVELS_DB}
    for song in _found(sources, "cc0-songs/train/*"):
        stems = {path.stem: _read(path) for path in _found(song, "*.ogg")}
        vocals = stems.pop("vocals")
        yield (
            "songs",
            song.name,
            {"vocals": vocals, "accompaniment": np.sum([*stems.values()], axis=0)},
        )
    for path in _found(sources, "singers/vocals/*.ogg"):
        root = "pop-voices" if path.name.startswith("medleydb") else "solo-voices"
        yield root, path.stem, {"vocals": _read(path)}
    for path in _found(sources, "singers/accompaniment/*.ogg"):
        yield "rock", path.stem, {"accompaniment": _read(path)}
    if not (karaoke := find_mir1k(_found(sources, "mir-1k")[0])):
        raise UserError(f"{sources / 'mir-1k'} does not hold MIR-1K's clips.")
    for clip in karaoke.tracks:
        if singer(clip) in KARAOKE_SINGERS:
            parts = clip.load(list(LEVELS_DB))[1].items()
            yield "karaoke", clip.name, {s: resample(x, clip.sample_rate, RATE) for s, x in parts}


def _instrumentals(packages: Path) -> Iterator[tuple[str, str, Stems]]:
    for package in ROCK:
        for song in _found(_unpacked(package, packages), "fretsonfire/data/songs/*/*/song.ogg"):
            band, guitar = _read(song), _read(song.with_name("guitar.ogg"))
            length = min(band.shape[1], guitar.shape[1])
            yield "rock", song.parent.name, {"accompaniment": band[:, :length] + guitar[:, :length]}
    for package, pattern in GAMES.items():
        for name, audio in _pieces(_found(_unpacked(package, packages), pattern)):
            if audio.shape[1] >= SHORTEST_GAME_SECONDS * RATE:
                yield "games", f"{package} {name}", {"accompaniment": audio}


def _pieces(paths: list[Path]) -> Iterator[tuple[str, Audio]]:
    for path in paths:
        if path.suffix == ".pk3":
            with zipfile.ZipFile(path) as archive:
                for name in sorted(name for name in archive.namelist() if name.endswith(".ogg")):
                    yield Path(name).stem, _read(io.BytesIO(archive.read(name)))
        elif path.suffix != ".tags":
            yield path.stem, _read(path)


def _validation(held: dict[str, Stems]) -> Iterator[tuple[str, Stems]]:
    """The held-out songs, and each held-out voice over three pieces. Every other one is mono."""

    def first(part: str, stem: str, ending: str = "") -> Audio:
        names = (n for n in held if part in n and n.endswith(ending) and stem in held[n])
        return match_channels(held[next(names)][stem], 2)

    made = {name: stems for name, stems in held.items() if name.endswith(VALID_SONGS)}
    pieces = itertools.cycle(VALID_MUSIC)
    for number, voice in enumerate(np.repeat(VALID_VOICES, 3)):
        vocals, piece = first(voice, "vocals", "wet"), next(pieces)
        music = first(piece, "accompaniment")
        start = max(music.shape[1] - vocals.shape[1], 0) * (number + 3) // 20
        music = music[:, start : start + vocals.shape[1]]
        stems = {"vocals": vocals[:, : music.shape[1]], "accompaniment": music}
        made[f"{voice} over {piece}"] = {s: _at_level(s, x) for s, x in stems.items()}
    for number, (name, stems) in enumerate(made.items()):
        yield name, {stem: match_channels(x, 1 + number % 2) for stem, x in stems.items()}


def _levelled(stems: Stems) -> Stems:
    return {stem: _at_level(stem, audio) for stem, audio in stems.items()}


def _at_level(stem: str, audio: Audio) -> Audio:
    """The level is that of the half seconds in which the stem sounds. No peak is clipped."""
    blocks = np.array_split(audio, max(2 * audio.shape[1] // RATE, 1), axis=1)
    powers = np.array([np.mean(np.square(block)) for block in blocks])
    level = np.sqrt(powers[powers > 0.1 * powers.mean()].mean())
    return audio * np.float32(min(10 ** (LEVELS_DB[stem] / 20) / level, 0.99 / np.abs(audio).max()))


def _unpacked(package: str, packages: Path) -> Path:
    """A package's game files. Its .deb is downloaded unless it lies in `packages`."""
    if not (packages / package).is_dir():
        packages.mkdir(parents=True, exist_ok=True)
        if not any(packages.glob(f"{package}_*.deb")):
            subprocess.run(["apt-get", "download", package], cwd=packages, check=True)
        draft = packages / f"{package}.part"
        subprocess.run(
            ["dpkg-deb", "-x", _found(packages, f"{package}_*.deb")[0], draft], check=True
        )
        draft.rename(packages / package)
    return packages / package / "usr/share/games"


def _found(folder: Path, pattern: str) -> list[Path]:
    if paths := sorted(folder.glob(pattern)):
        return paths
    raise UserError(f"{folder} has no {pattern}. docs/model-card.md lists the sources.")


def _read(file: Path | io.BytesIO) -> Audio:
    audio, rate = soundfile.read(file, dtype="float32", always_2d=True)
    return resample(audio.T, rate, RATE)


def _write(folder: Path, files: Stems) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, audio in files.items():
        encode.write(folder / f"{name}.wav", audio, RATE, bit_depth=16)
