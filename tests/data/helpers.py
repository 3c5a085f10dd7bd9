"""Small data sets whose every stem can be told from its samples."""

import contextlib
import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import soundfile

from jaxsep.data.config import DataConfig
from jaxsep.data.dataset import open_dataset
from jaxsep.data.sampling.batches import training_batches
from tests.helpers import noise

RATE = 8000
TWO = ("other", "vocals")
FOUR = ("bass", "drums", "other", "vocals")


def write(path, audio, rate=RATE):
    """Writes (channels, samples), exactly if the file is a WAV."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    exact = "FLOAT" if path.suffix.lower() == ".wav" else None
    soundfile.write(path, np.asarray(audio).T, rate, subtype=exact)
    return audio


def write_song(folder, stems=FOUR, *, seed=0, frames=2000, channels=2, mixture=False):
    audio = dict(zip(stems, noise(len(stems), channels, frames, seed=seed), strict=True))
    for stem, samples in audio.items():
        write(folder / f"{stem}.wav", samples)
    if mixture:
        write(folder / "mixture.wav", sum(audio.values()))
    return audio


def write_songs(folder, names, stems=FOUR, **options):
    return {
        name: write_song(folder / name, stems, seed=seed, **options)
        for seed, name in enumerate(names)
    }


def write_clips(folder, songs, clips=2, suffix=".wav"):
    """MIR-1K's layout, with the voice 20 dB under the accompaniment."""
    for seed, song in enumerate(songs):
        for clip, audio in enumerate(noise(clips, 2, 800, seed=seed)):
            write(folder / f"{song}_{clip + 1:02}{suffix}", audio * [[1], [0.1]], 16000)


def tone(hz, frames, rate=RATE):
    return 0.1 * np.sin(2 * np.pi * hz * np.arange(frames) / rate, dtype=np.float64)[None]


def opened(root, **fields):
    return open_dataset(DataConfig(root=str(root), **fields))


def only_track(root, **fields):
    [track] = opened(root, **fields).tracks("test")
    return track


def names(dataset, split):
    return [track.name for track in dataset.tracks(split)]


def model(stems=("vocals",), **changes):
    fields = {"sample_rate": RATE, "channels": 2, "chunk_size": 400, "uses_references": False}
    return SimpleNamespace(stems=stems, **fields | changes)


def batches(dataset, config, count, batch_size=4, seed=0, **options):
    stream = training_batches(dataset, config, batch_size=batch_size, seed=seed, **options)
    with contextlib.closing(stream):
        return list(itertools.islice(stream, count))
