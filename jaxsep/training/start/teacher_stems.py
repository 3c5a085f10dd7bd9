"""The stems of plain songs: separated once by the teacher, kept as files, and read like any."""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import time
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
import soundfile

from jaxsep.audio.channels import match_channels
from jaxsep.audio.resample import Resampler
from jaxsep.data.dataset import Dataset, Track
from jaxsep.data.layouts.plain import Plain
from jaxsep.data.sources import File, Scaled, padded
from jaxsep.data.spelling import as_spelt_in
from jaxsep.errors import UserError
from jaxsep.files import atomic_path, cache_dir, check_local
from jaxsep.models.base import Model, ModelConfig
from jaxsep.separation.chunks import Backlog, Options
from jaxsep.separation.engine import Engine, own_rest
from jaxsep.separation.files.inputs import find_inputs
from jaxsep.separation.runner import Runner
from jaxsep.settings import to_dict
from jaxsep.stems import canonical, outputs_of
from jaxsep.training.distillation import checksum

logger = logging.getLogger(__name__)

VERSION = 1
HEADROOM = 2.0
"""Files are 16-bit, and a stem may peak above its song."""
_BLOCK_SECONDS, _LOG_SECONDS, _PROBE_FRAMES = 60, 30, 4096


def plain_reading(stems: Collection[str]) -> Plain:
    """Takes for a song whatever `jaxsep separate` would."""
    return Plain(stems, lambda path: [Path(found.path) for found in find_inputs(path)])


def labelled(dataset: Dataset, teachers: Sequence[Model], student: ModelConfig) -> Dataset:
    """The data set with stems for the plain songs that it trains and validates on."""
    check_local(dataset.config.teacher_stems, "data.teacher_stems")
    songs = [track for track in dataset.used_tracks() if not track.stems]
    home = Path(dataset.config.teacher_stems or cache_dir() / "teacher-stems").expanduser()
    held = {stem for track in dataset.used_tracks() for stem in track.stems}
    store = _Store(home, teachers, student, held)
    paths = {id(song): store.paths(song) for song in songs}

    def is_missing(song: Track) -> bool:
        return not all(path.exists() for path in paths[id(song)])

    missing = list(filter(is_missing, songs))
    logger.info(
        "The teacher's stems for %d plain song(s) are kept in %s. %d are yet to be made.",
        *(len(songs), store.folder, len(missing)),
    )
    # Hosts that share the folder also share the work, by starting at different songs.
    first, logged = len(missing) * jax.process_index() // jax.process_count(), time.monotonic()
    for done, song in enumerate(missing[first:] + missing[:first], start=1):
        if is_missing(song):
            store.make(song, paths[id(song)])
        if time.monotonic() > logged + _LOG_SECONDS:
            logged = time.monotonic()
            logger.info("Separated %d of %d.", done, len(missing))

    def with_stems(track: Track) -> Track:
        if id(track) not in paths:
            return track
        files = (Scaled(File.open(path), HEADROOM) for path in paths[id(track)])
        sources = dict(sorted(zip(store.stems, files, strict=True)))
        return dataclasses.replace(track, sources=sources, mixture=None, from_teacher=True)

    return dataset.map(with_stems)


class _Store:
    """One teacher's files for one student's stems, and for what those leave of a song."""

    def __init__(
        self, home: Path, teachers: Sequence[Model], student: ModelConfig, held: Collection[str]
    ) -> None:
        self._student = student
        runners = [Runner(teacher, precision="auto") for teacher in teachers]
        self._engine = Engine(runners, Options(), student.stems)
        if len(self._engine.stems) < len(student.stems):
            raise UserError(f"model.stems: {', '.join(student.stems)} names one stem twice.")
        stems = list(student.stems)
        if len(stems) == 1:
            stems.append(outputs_of(stems)[1].name)
        elif own_rest(stems) is None or len(stems) < len(teachers[0].config.stems):
            stems.append("remainder")
        self.stems = [as_spelt_in(canonical(stem), held) for stem in stems]
        models = [(to_dict(teacher.config), checksum(teacher)) for teacher in teachers]
        key = VERSION, models, stems, student.sample_rate, student.channels
        self.folder = home / hashlib.sha256(ascii(key).encode()).hexdigest()[:16]

    def paths(self, song: Track) -> list[Path]:
        """A song is known by its name, its length and three stretches, wherever it has moved."""
        assert song.mixture is not None
        digest = hashlib.sha256(ascii((song.name, song.mixture.info)).encode())
        for quarter in 1, 2, 3:
            start = song.frames * quarter // 4
            digest.update(padded(song.mixture, start, _PROBE_FRAMES, song.channels).tobytes())
        key = digest.hexdigest()[:32]
        return [self.folder / f"{key}-{index}.flac" for index in range(len(self.stems))]

    def make(self, song: Track, paths: Sequence[Path]) -> None:
        """Memory does not grow with the song. What the student cannot hear is not kept."""
        rate = min(song.sample_rate, self._student.sample_rate)
        channels = min(song.channels, self._student.channels)
        resampler = Resampler(song.sample_rate, rate, (len(paths), channels))
        with contextlib.ExitStack() as stack:
            drafts = [stack.enter_context(atomic_path(path)) for path in paths]
            opened = functools.partial(soundfile.SoundFile, samplerate=rate, channels=channels)
            try:
                files = [stack.enter_context(opened(d, "w", subtype="PCM_16")) for d in drafts]
                for stems, last in self._separated(song):
                    stems = np.stack([match_channels(stem, channels) for stem in stems])
                    for file, stem in zip(files, resampler.push(stems, last=last), strict=True):
                        file.write(np.clip(stem.T / HEADROOM, -1, 1))
            except soundfile.SoundFileError as error:
                raise UserError(
                    f"Cannot write in {self.folder}: {error} Make room there, or name another "
                    "folder with data.teacher_stems."
                ) from error

    def _separated(self, song: Track) -> Iterator[tuple[np.ndarray, bool]]:
        """Blocks of (stems, channels, samples), and whether each is the last."""
        mixture, size = song.mixture, _BLOCK_SECONDS * song.sample_rate
        assert mixture is not None

        def read(start: int, frames: int) -> np.ndarray:
            return padded(mixture, start, min(frames, song.frames - start), song.channels)

        def blocks() -> Iterator[np.ndarray]:
            return (read(start, size) for start in range(0, song.frames, size))

        self._engine.settle(blocks, song.sample_rate)
        waiting, done = Backlog(), 0

        def noted() -> Iterator[np.ndarray]:
            for block in blocks():
                waiting.append(block)
                yield block[None]

        for stems in self._engine.stream(noted(), song.sample_rate):
            if not np.isfinite(stems).all():
                raise UserError(f"The teacher's stems of {song.name} hold NaN or infinity.")
            done += stems.shape[-1]
            rest = waiting.take(done) - stems.sum(axis=0)
            yield np.concatenate([stems, rest[None]])[: len(self.stems)], done == song.frames
