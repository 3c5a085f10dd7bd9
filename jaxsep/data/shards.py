"""Reading what `jaxsep prepare` wrote: a tensorflow-datasets data set of ArrayRecord shards.

A record is `RECORD_SECONDS` of one stem. A stem's records follow one another, and the data set's
metadata lists the tracks and says where each stem starts.
"""

import bisect
import contextlib
import itertools
import json
import os
import re
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from etils import epath

from jaxsep import buckets
from jaxsep.audio.channels import Audio
from jaxsep.audio.decode import AudioInfo
from jaxsep.data.track import Catalogue, Track
from jaxsep.errors import UserError

NAME = "jaxsep_stems"
VERSION = 1
RECORD_SECONDS = 2
# No stem has this name, so it is free to mark the mixture's records.
MIXTURE = "mixture"
# A folder is a data set once it has both.
MARKS = ("dataset_info.json", "metadata.json")
_NUMBERED = r"\d+\.\d+\.\d+"
# ArrayRecord then fetches neighbouring records in one request, up to this size. Its own data source
# turns that off, and so asks for each record alone.
_READER_OPTIONS = "readahead_buffer_size:16M,max_parallelism:0"
_READER_BUFFER_BYTES = 2**15


class _Shard:
    """One file, which each process opens when it first reads from it."""

    def __init__(self, path: str, features: Any) -> None:
        self._path, self._features = path, features
        self._reader: Any = None
        self._opening = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shard, (self._path, self._features)

    def read(self, indices: range) -> Iterator[Mapping[str, Any]]:
        with self._opening:
            self._reader = self._reader or self._open()
        return map(self._features.deserialize_example_np, self._reader.read(indices))

    def _open(self) -> Any:
        from array_record.python.array_record_module import ArrayRecordReader

        reader = ArrayRecordReader(
            self._path, _READER_OPTIONS, file_reader_buffer_size=_READER_BUFFER_BYTES
        )
        if not reader.ok():
            reader.close()  # This raises the reason.
        return reader


class _Split:
    """A split's shards. A track lies within one of them."""

    def __init__(self, info: Any, split: str) -> None:
        files = info.splits[split].file_instructions
        self._shards = [_Shard(os.fspath(file.filename), info.features) for file in files]
        self._starts = [0, *itertools.accumulate(file.take for file in files[:-1])]

    def locate(self, record: int) -> tuple[_Shard, int]:
        """The shard that holds a record, and its place there."""
        index = bisect.bisect_right(self._starts, record) - 1
        return self._shards[index], record - self._starts[index]


@dataclass(frozen=True)
class _Records:
    shard: _Shard
    first: int
    info: AudioInfo
    where: str

    def read(self, start: int, frames: int) -> Audio:
        length = RECORD_SECONDS * self.info.sample_rate
        first, last = (self.first + frame // length for frame in (start, start + frames - 1))
        with _damage_explained(self.where):
            stretches = [
                self._decoded(record) for record in self.shard.read(range(first, last + 1))
            ]
        return np.concatenate(stretches, axis=1)[:, start % length :][:, :frames]

    def _decoded(self, record: Mapping[str, Any]) -> Audio:
        return record["audio"].reshape(self.info.channels, -1) * np.float32(record["scale"])


def import_tfds() -> ModuleType:
    """tensorflow-datasets, which is slow to import, with its look-ups in Google's bucket off."""
    import tensorflow_datasets as tfds
    from tensorflow_datasets.core.utils import gcs_utils

    gcs_utils._is_gcs_disabled = True
    return tfds


def shard_folder(root: str) -> epath.Path | None:
    """The finished data set at or under `root`, which may be a cloud path."""
    buckets.check(root)
    path = epath.Path(os.path.expanduser(root))
    try:
        with buckets.explained(root):
            folders = [path]
            for parent in (path, path / NAME):
                if parent.name == NAME and parent.is_dir():
                    folders += [p for p in parent.iterdir() if re.fullmatch(_NUMBERED, p.name)]
            done = [p for p in folders if p.is_dir() and all((p / m).exists() for m in MARKS)]
    except UserError:
        raise
    except (OSError, ValueError) as error:
        raise UserError(f"Cannot read {root}: {error}") from error
    return max(done, key=lambda folder: folder.name, default=None)


def find_shards(root: str) -> Catalogue | None:
    folder = shard_folder(root)
    if folder is None:
        if buckets.is_remote(root):
            raise UserError(f"{root} holds no prepared data. Run: jaxsep prepare FOLDER -o {root}")
        return None
    with _damage_explained(root):
        metadata = json.loads((folder / "metadata.json").read_text())
        if metadata["version"] > VERSION:
            raise UserError(
                f"{root} has format version {metadata['version']}, and this jaxsep reads up to"
                f" {VERSION}. Upgrade jaxsep, or prepare the data again."
            )
        builder = import_tfds().builder_from_directory(folder)
        splits = {}
        for split, entries in metadata["splits"].items():
            records = _Split(builder.info, split)
            splits[split] = [_track(entry, records, root) for entry in entries]
        notes, warnings = metadata.get("notes", []), metadata.get("warnings")
        return Catalogue(metadata["kind"], splits, notes=notes, warnings=warnings)


def _track(entry: Mapping[str, Any], records: _Split, where: str) -> Track:
    rate = entry["sample_rate"]
    sources = {
        stem: _Records(*records.locate(first), AudioInfo(rate, channels, frames), where)
        for stem, (first, channels, frames) in entry["sources"].items()
    }
    mixture = sources.pop(MIXTURE, None)
    return Track(entry["name"], sources, mixture, entry["song"], entry["aligned"])


@contextlib.contextmanager
def _damage_explained(where: str) -> Iterator[None]:
    try:
        with buckets.explained(where):
            yield
    except UserError:
        raise
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise UserError(
            f"Cannot read the prepared data in {where}: {reason}\nCopy or prepare it again."
        ) from error
