"""Writing a data set as ArrayRecord shards, with a tensorflow-datasets builder.

Importing this module imports tensorflow-datasets, though never TensorFlow.
"""

import contextlib
import functools
import io
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from etils import epath

from jaxsep import buckets
from jaxsep.audio.channels import Audio
from jaxsep.data.shards import MARKS, MIXTURE, NAME, RECORD_SECONDS, import_tfds, shard_folder
from jaxsep.data.shards import VERSION as FORMAT_VERSION
from jaxsep.data.sources import Source, padded
from jaxsep.data.track import Catalogue, Track
from jaxsep.errors import UserError

tfds: Any = import_tfds()

# The builder holds one shard in memory. A shard ends with the track that takes it past this size.
SHARD_BYTES = 2**28

_Examples = Iterator[tuple[int, dict[str, Any]]]


def prepare(
    found: Catalogue,
    output: str,
    on_track: Callable[[Track], None] = lambda track: None,
    on_upload: Callable[[int, int], None] = lambda done, total: None,
) -> None:
    """Writes `found` under `output`, a folder or a gs:// path. It appears whole or not at all.

    `on_upload` hears how many bytes have reached the bucket, and of how many.
    """
    _check_unused(output)
    if not buckets.is_remote(output):
        _write(found, output, on_track)
        return
    folder = epath.Path(output, NAME, str(_Builder.VERSION))
    _check_writable(folder)
    # ArrayRecord reads from buckets, but writes only to disks.
    with tempfile.TemporaryDirectory(prefix="jaxsep-prepare-") as staging:
        try:
            _write(found, staging, on_track)
        except _CannotWrite as error:
            raise UserError(f"{error}\nSet TMPDIR to a folder with room for the data.") from error
        _check_unused(output)
        _upload(Path(staging, NAME, folder.name), folder, on_upload)


class _CannotWrite(UserError):
    """The fault is the disk's, and not the audio's."""


def _check_unused(output: str) -> None:
    if existing := shard_folder(output):
        raise UserError(f"{existing} already holds prepared data. Delete it, or write elsewhere.")


def _check_writable(folder: epath.Path) -> None:
    """Finds out before the work, and not after it."""
    with buckets.explained(folder):
        (probe := folder / f"{NAME}-probe").write_bytes(b"")
        probe.unlink()


def _upload(local: Path, folder: epath.Path, on_upload: Callable[[int, int], None]) -> None:
    """Removes what an interrupted upload left, and sends the marks of a finished data set last."""
    with buckets.explained(folder):
        for stale in folder.iterdir() if folder.exists() else ():
            if stale.name in MARKS or stale.name.startswith(f"{NAME}-"):
                stale.unlink()
    files = sorted(local.iterdir(), key=lambda file: (file.name in MARKS, file.name))
    done, total = 0, sum(file.stat().st_size for file in files)
    for file in files:
        on_upload(done, total)
        buckets.upload(file, folder / file.name)
        done += file.stat().st_size
    on_upload(done, total)


def _write(found: Catalogue, output: str, on_track: Callable[[Track], None]) -> None:
    try:
        # The builder prints of downloads, and makes a folder for them, though there are none.
        with tempfile.TemporaryDirectory() as unused, contextlib.redirect_stdout(io.StringIO()):
            _Builder(found, on_track, os.path.expanduser(output)).download_and_prepare(
                download_dir=unused,
                download_config=tfds.download.DownloadConfig(try_download_gcs=False),
            )
    except (OSError, RuntimeError) as error:
        raise _CannotWrite(f"Cannot write {output}: {error}") from error


class _Builder(tfds.core.dataset_builder.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    name = NAME
    VERSION = tfds.core.Version(f"{FORMAT_VERSION}.0.0")

    def __init__(self, found: Catalogue, on_track: Callable[[Track], None], output: str) -> None:
        self._facts = {"kind": found.kind, "notes": found.notes, "warnings": found.warnings}
        self._tracks = {split: tracks for split, tracks in found.splits.items() if tracks}
        self._on_track = on_track
        super().__init__(data_dir=output, file_format="array_record")

    def _info(self) -> Any:
        features = {
            "track": tfds.features.Text(),
            "stem": tfds.features.Text(),
            "sample_rate": np.int64,
            "channels": np.int64,
            "start": np.int64,
            "scale": np.float32,
            "audio": tfds.features.Tensor(shape=(None,), dtype=np.int16, encoding="bytes"),
        }
        splits = {split: list(_index(tracks)) for split, tracks in self._tracks.items()}
        return tfds.core.DatasetInfo(
            builder=self,
            description="Stretches of stems. The samples are audio.reshape(channels, -1) * scale.",
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(version=FORMAT_VERSION, splits=splits, **self._facts),
            disable_shuffling=True,
        )

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        return {
            split: [functools.partial(self._examples, shard) for shard in _shards(tracks)]
            for split, tracks in self._tracks.items()
        }

    def _examples(self, tracks: list[Track]) -> _Examples:
        return enumerate(record for track in tracks for record in self._records(track))

    def _records(self, track: Track) -> Iterator[dict[str, Any]]:
        length = RECORD_SECONDS * track.sample_rate
        for stem, source in _stored(track).items():
            audio = padded(source, 0, source.info.frames, source.info.channels)
            for start in range(0, source.info.frames, length):
                yield {
                    "track": track.name.encode(errors="replace"),
                    "stem": stem.encode(errors="replace"),
                    "sample_rate": track.sample_rate,
                    "channels": len(audio),
                    "start": start,
                    **_quantised(audio[:, start : start + length]),
                }
        self._on_track(track)


def _stored(track: Track) -> Mapping[str, Source]:
    return {**track.sources, MIXTURE: track.mixture} if track.mixture else track.sources


def _index(tracks: list[Track]) -> Iterator[dict[str, Any]]:
    """An entry for each track, which gives each stem's first record, channels and frames."""
    first = 0
    for track in tracks:
        sources = {}
        for stem, source in _stored(track).items():
            sources[stem] = (first, source.info.channels, source.info.frames)
            first += math.ceil(source.info.frames / (RECORD_SECONDS * track.sample_rate))
        fields = ("name", "song", "aligned", "sample_rate")
        yield {name: getattr(track, name) for name in fields} | {"sources": sources}


def _shards(tracks: list[Track]) -> Iterator[list[Track]]:
    shard, size = [], 0
    for track in tracks:
        shard.append(track)
        size += sum(2 * s.info.channels * s.info.frames for s in _stored(track).values())
        if size >= SHARD_BYTES:
            yield shard
            shard, size = [], 0
    if shard:
        yield shard


def _quantised(audio: Audio) -> dict[str, Any]:
    """16-bit audio as it is. Anything else is scaled to fill 16 bits, so nothing clips."""
    steps = audio * 2**15
    scale = np.float32(2**-15)
    if not np.array_equal(steps, steps.round().clip(-(2**15), 2**15 - 1)):
        scale = max(np.abs(audio).max() / (2**15 - 1), np.finfo(np.float32).tiny)
    return {"audio": (audio / scale).round().astype(np.int16).ravel(), "scale": scale}
