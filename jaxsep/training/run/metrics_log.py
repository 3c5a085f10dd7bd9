"""`metrics.jsonl` and the TensorBoard events, with one row for each logged step."""

import contextlib
import io
import json
import os
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from etils import epath

from jaxsep import buckets
from jaxsep.checkpoints import runs

METRICS, EVENTS = "metrics.jsonl", "tensorboard"
_UPLOAD_SECONDS = 30

Row = Mapping[str, float | None]


class MetricsLog:
    """Opens a log at `step`, dropping later and torn rows, which the run is about to write again.

    An object store cannot append. There the files grow in a temporary folder and are copied over.
    Settings that have `changed` go into the row of `step`.
    """

    def __init__(
        self, folder: epath.Path, step: int, changed: Mapping[str, Any] | None = None
    ) -> None:
        self._folder, self._uploaded = folder, time.monotonic()
        self._staging = tempfile.TemporaryDirectory() if buckets.is_remote(folder) else None
        self._local = Path(self._staging.name if self._staging else folder)
        self._sizes: dict[Path, int] = {}
        kept = _lines_up_to(folder / METRICS, step, changed)
        runs.write_whole(folder / METRICS, kept)
        if self._staging:
            (self._local / METRICS).write_text(kept, encoding="utf-8")
        self._file = (self._local / METRICS).open("a", encoding="utf-8")
        self._events, self._step = _Events(self.events_folder, step), step
        self._audio: _Events | None = None

    @property
    def events_folder(self) -> Path:
        """A local folder. What is put there reaches the run's TensorBoard folder with `sync`."""
        return self._local / EVENTS

    def write(self, row: Row) -> None:
        self._file.write(json.dumps(row, allow_nan=False) + "\n")
        self._file.flush()
        self._events.write(row)
        if time.monotonic() > self._uploaded + _UPLOAD_SECONDS:
            self.sync()

    def write_audio(self, step: int, clips: Mapping[str, np.ndarray], rate: int) -> None:
        """In a folder of its own, so that a bucket is not sent all of it again with every row."""
        self._audio = self._audio or _Events(self.events_folder / "audio", self._step)
        self._audio.write_audio(step, clips, rate)

    def sync(self) -> None:
        """Makes the rows durable. A checkpoint must never be ahead of them."""
        os.fsync(self._file.fileno())
        self._uploaded = time.monotonic()
        if self._staging:
            self._upload()

    def close(self) -> None:
        with self._staging or contextlib.nullcontext(), self._file:
            for events in filter(None, (self._events, self._audio)):
                events.close()
            self.sync()

    def _upload(self) -> None:
        """Copies the files that have grown."""
        for file in filter(Path.is_file, self._local.rglob("*")):
            if (size := file.stat().st_size) != self._sizes.get(file):
                (self._folder / file.relative_to(self._local)).write_bytes(file.read_bytes())
                self._sizes[file] = size


class _Events:
    """Writes in the caller's thread. `SummaryWriter`'s own dies on a full disk, and then blocks."""

    def __init__(self, folder: Path, step: int) -> None:
        # Slow to import, and one host needs it.
        from tensorboardX.event_file_writer import EventsWriter

        folder.mkdir(exist_ok=True)
        self._writer = EventsWriter(str(folder / "events"), f".{step}")
        # TensorBoard then forgets the later steps of an earlier launch.
        self._add(step and step + 1, session_log={"status": "START"})

    def write(self, row: Row) -> None:
        scalars = [
            {"tag": name, "simple_value": value}
            for name, value in row.items()
            if name != "step" and value is not None
        ]
        self._add(int(row["step"] or 0), summary={"value": scalars})

    def write_audio(self, step: int, clips: Mapping[str, np.ndarray], rate: int) -> None:
        values = []
        for name, clip in clips.items():
            soundfile.write(wav := io.BytesIO(), clip.T.clip(-1, 1), rate, "PCM_16", format="WAV")
            audio = {"sample_rate": rate, "num_channels": len(clip), "length_frames": clip.shape[1]}
            encoded = {"encoded_audio_string": wav.getvalue(), "content_type": "audio/wav"}
            values.append({"tag": name, "audio": audio | encoded})
        self._add(step, summary={"value": values})

    def close(self) -> None:
        self._writer.close()

    def _add(self, step: int, **content: Any) -> None:
        from tensorboardX.proto import event_pb2

        self._writer.write_event(event_pb2.Event(wall_time=time.time(), step=step, **content))
        self._writer.flush()


def _lines_up_to(path: epath.Path, step: int, changed: Mapping[str, Any] | None) -> str:
    lines = {}
    for line in path.read_bytes().splitlines() if step and path.exists() else []:
        try:
            if (at := json.loads(line)["step"]) <= step:
                lines[at] = line.decode("utf-8-sig") + "\n"
        except (ValueError, KeyError, TypeError):
            continue
    if changed:
        row: Any = json.loads(lines[step]) if step in lines else {"step": step, "loss": None}
        lines[step] = json.dumps(row | {"changed": {**row.get("changed", {}), **changed}}) + "\n"
    return "".join(lines.values())
