"""Separating arrays and files: the Python interface."""

import hashlib
import os
import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxsep.audio.channels import checked_audio, checked_rate, match_channels
from jaxsep.audio.decoders.source import BLOCK_FRAMES
from jaxsep.errors import UserError
from jaxsep.files import check_local
from jaxsep.models.base import Model
from jaxsep.models.weights import unpacked
from jaxsep.runtime.forks import check_not_forked
from jaxsep.separation.chunks import Options
from jaxsep.separation.engine import Engine
from jaxsep.separation.precision import check_precision, runs_stored_int8
from jaxsep.separation.runner import Runner
from jaxsep.stems import ByStem

if TYPE_CHECKING:
    from jaxsep.separation.stream import Stream


class _Loaded(NamedTuple):
    """Where a model came from, which holds as long as it has the same config and arrays."""

    label: str
    identity: str
    config: Any
    arrays: list[weakref.ref[Any]]


class Separator:
    """A model, ready to separate audio of any length, rate and channel count.

    It always runs the present weights of `model`. It can be pickled to a process that was spawned,
    where it takes that process's devices.

    Args:
        model: A Flax model of any architecture. `jaxsep.load` makes one from a name or a file.
        devices: The JAX devices to share the chunks among. None is all those of this host.
        precision: As for `jaxsep.load`.

    Example:
        ```python
        separator = jaxsep.load("small")
        vocals = separator.separate(audio, 44100)["vocals"]
        ```
    """

    def __init__(
        self, model: Model, devices: Sequence[Any] | None = None, precision: str = "float32"
    ) -> None:
        check_not_forked()
        self._precision = check_precision(precision)
        self._model, self._devices, self._on_host = model, devices, False
        self._kept: Runner | None = Runner(model, devices, precision)
        self._loaded: _Loaded | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Unpickling touches no device, so that a forked worker's task can raise a `UserError`."""
        model = self._model if self._on_host else jax.device_get(self._placed)
        unset = dict.fromkeys(("_devices", "_kept", "_loaded"))
        return vars(self) | unset | {"_model": model, "_on_host": True}

    @property
    def model(self) -> Model:
        """The Flax model, in float32, which may be trained or replaced."""
        self._model = unpacked(self._placed)
        return self._model

    @model.setter
    def model(self, model: Model) -> None:
        self._model, self._on_host = model, False

    @property
    def _placed(self) -> Model:
        """The model on a device. Weights that were stored as int8 may still be so."""
        check_not_forked()
        if self._on_host:
            self.model = jax.device_put(self._model)
        return self._model

    @property
    def precision(self) -> str:
        """As it was asked for, which may be "auto"."""
        return self._precision

    @property
    def _runner(self) -> Runner:
        model = self._placed
        if self._kept is None or not self._kept.follow(model):
            self._kept = Runner(model, self._devices, self._precision)
        return self._kept

    @property
    def stems(self) -> tuple[str, ...]:
        """What the model itself estimates, in the order of `forward`."""
        return self._model.config.stems

    @property
    def sample_rate(self) -> int:
        """The model's own, in Hz."""
        return self._model.config.sample_rate

    @property
    def channels(self) -> int:
        """How many the model hears at once."""
        return self._model.config.channels

    def separate(
        self,
        audio: ArrayLike,
        sample_rate: int,
        *,
        stems: Sequence[str] | None = None,
        references: Mapping[str, ArrayLike] | None = None,
        progress: Callable[[float], None] | None = None,
        **options: Any,
    ) -> dict[str, np.ndarray]:
        """Splits audio into stems of its own shape and rate.

        Args:
            audio: Floats with full scale at 1, as (channels, samples) or (samples,).
            sample_rate: In Hz.
            stems: The stems to give. None is all, and for a model of one stem the rest too.
            references: A clip of each stem at the same rate, for a model that uses them.
            progress: Is told the seconds done.
            **options: `chunk_seconds`, `overlap_seconds`, `whole`, `tta` and `batch_size`, which
                are the flags of `jaxsep separate`.

        Returns:
            Float32 audio by the name of its stem. A stem's other names work as keys too.
        """
        engine = Engine([self._runner], Options(**options), stems)
        mixture, rate = checked_audio(audio, "audio"), checked_rate(sample_rate)
        signals = [mixture, *self._fitted(references, mixture.shape)]
        spans = [slice(at, at + BLOCK_FRAMES) for at in range(0, mixture.shape[1], BLOCK_FRAMES)]
        engine.settle(lambda: (mixture[:, span] for span in spans), rate)
        blocks = (np.stack([signal[:, span] for signal in signals]) for span in spans)
        result, done = np.empty((len(engine.stems), *mixture.shape), np.float32), 0
        for block in engine.stream(blocks, rate, progress):
            result[..., done : done + block.shape[-1]] = block
            done += block.shape[-1]
        return self._by_stem(zip(engine.stems, result.reshape(-1, *np.shape(audio)), strict=True))

    def stream(
        self,
        sample_rate: int,
        channels: int,
        latency: float | None = None,
        *,
        stems: Sequence[str] | None = None,
    ) -> "Stream":
        """Starts separating live audio: `push` it block by block, and `flush` at its end.

        Args:
            sample_rate: Of the blocks, in Hz.
            channels: In each block.
            latency: The most seconds by which output may trail input. None is the model's own.
            stems: As for `separate`.
        """
        from jaxsep.separation.stream import Stream

        return Stream(self._runner, sample_rate, channels, latency, stems)

    def _by_stem(self, items: Any) -> dict[str, Any]:
        return ByStem(items, self.stems, self._model.config.rest)

    def separate_file(
        self,
        path: str | os.PathLike[str],
        output_folder: str | os.PathLike[str],
        *,
        stems: Sequence[str] | None = None,
        name: str = "{track}/{stem}",
        format: str = "wav",
        bit_depth: int | None = None,
        bitrate: int | None = None,
        start: float = 0,
        duration: float | None = None,
        audio_stream: int | None = None,
        strict: bool = False,
        overwrite: bool = False,
        progress: Callable[[float], None] | None = None,
        **options: Any,
    ) -> dict[str, Path]:
        """Splits an audio or video file into files of stems, as `jaxsep separate` does.

        Memory does not grow with the file's length. Stems that are finished are not made again.

        Args:
            path: The file.
            output_folder: As `-o`: by default, stems go to `output_folder/<track>/<stem>.wav`.
            stems: The stems to write. None is all, and for a model of one stem the rest too.
            name: The template for their names within `output_folder`.
            format: "wav", "flac", "mp3", "m4a" or "opus".
            bit_depth: For WAV and FLAC. None is float and 24 bits.
            bitrate: In kbit/s, for a lossy format.
            start: The seconds to pass over.
            duration: The most seconds to separate. None is all.
            audio_stream: Counted from 0. None is the file's default.
            strict: Refuses a file that is cut short or damaged, instead of logging a warning.
            overwrite: Replaces this input's stems, even if edited or made by another model.
            progress: Is told the seconds done.
            **options: As for `separate`.

        Returns:
            The file of each stem, by its name.
        """
        from jaxsep.separation.files.folders import Folders, check_writable
        from jaxsep.separation.files.inputs import find_inputs
        from jaxsep.separation.files.job import Job
        from jaxsep.separation.files.request import FileOptions, LoadedRequest

        check_local(path)
        check_local(output_folder)
        if os.path.isdir(path):
            raise UserError(f"{path} is a folder. Call separate_file on each file in it.")
        request = LoadedRequest(
            self._runner,
            *self._origin(),
            options=Options(**options),
            stems=[stems] if isinstance(stems, str) else stems,
            format_name=format,
            bit_depth=bit_depth,
            files=FileOptions(
                name=name,
                bitrate=bitrate,
                start=start,
                duration=duration,
                audio_stream=audio_stream,
                strict=strict,
            ),
        )
        (given,), root, engine = find_inputs(Path(path)), Path(output_folder), request.engine()
        check_writable(root)
        job = Job(given, request, Folders(root, [Path(path)], overwrite))
        if place := job.finished():
            paths = {stem: place.path(stem) for stem in engine.stems}
            # Version 0.1.0 had other names for some stems.
            if all(path.exists() for path in paths.values()):
                return self._by_stem(paths)
        job.check()
        return self._by_stem(job.run(engine, progress))

    def _origin(self) -> tuple[str, str]:
        """The model's name, and a text that changes when its config or its weights do."""
        config, arrays = self._placed.config, jax.tree.leaves(self._placed)
        loaded = getattr(self, "_loaded", None)
        if loaded and loaded.config == config:
            pairs = zip(loaded.arrays, arrays, strict=False)
            if all(old() is new for old, new in pairs):
                return loaded.label, loaded.identity
        digest = hashlib.sha256(repr(config).encode())
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
        return loaded.label if loaded else config.architecture, digest.hexdigest()[:32]

    def forward(self, mixture: ArrayLike) -> Float[np.ndarray, "stems channels samples"]:
        """One pass of the model, with no chunks and no resampling.

        Args:
            mixture: (channels, samples), in the model's rate and channels.
        """
        mixture = checked_audio(mixture, "mixture")
        if len(mixture) != self.channels:
            raise UserError(
                f"mixture has shape {mixture.shape}, but the model takes ({self.channels}, "
                "samples). Use separate() for other channel counts."
            )
        runner = self._runner
        runner.settle(lambda: [mixture], self.sample_rate)
        return runner.one_pass(mixture[None, None], len(runner.devices))[0].copy()

    def _fitted(
        self, references: Mapping[str, ArrayLike] | None, shape: tuple[int, ...]
    ) -> list[np.ndarray]:
        """A clip of each stem, repeated or cut to `shape`."""
        if references is None:
            return []
        if not self._model.config.uses_references:
            raise UserError("this model takes no references. Leave them out.")
        if missing := [stem for stem in self.stems if stem not in references]:
            raise UserError(f"references has no clip of {missing[0]!r}. Give one for each stem.")
        clips = [checked_audio(references[stem], f"references[{stem!r}]") for stem in self.stems]
        samples = np.arange(shape[1])
        return [match_channels(clip, shape[0]).take(samples, 1, mode="wrap") for clip in clips]


def load(
    model: str | os.PathLike[str],
    config: str | os.PathLike[str] | None = None,
    precision: str = "float32",
) -> Separator:
    """Loads a model, ready to separate.

    Args:
        model: A name from `jaxsep models`, a run folder, an exported model, a PyTorch checkpoint
            or `hf://OWNER/REPO/FILE`. A published model is downloaded on first use. `:stems=A,B`
            at its end names its stems.
        config: The YAML of a PyTorch checkpoint, if it does not lie beside it.
        precision: Of its matrix products: "float32", "bfloat16", "int8", or "auto" for the fastest
            that agrees with float32 on the first audio that it gets.
    """
    from jaxsep.checkpoints.load import load_model, model_identity
    from jaxsep.separation.files.request import model_label

    made = load_model(model, config, keep_int8=runs_stored_int8(precision))
    separator = Separator(made, precision=precision)
    arrays = [weakref.ref(array) for array in jax.tree.leaves(made)]
    label, identity = model_label(os.fspath(model)), model_identity(model, config)
    separator._loaded = _Loaded(label, identity, made.config, arrays)
    return separator


def separate_on(
    model: Model, device: Any, precision: str = "float32"
) -> Callable[..., dict[str, np.ndarray]]:
    """`Separator.separate` on just this device."""
    return Separator(model, [device], precision).separate
