"""SDR on held-out tracks, on every device of every host.

Tracks are cut into chunks of the training length, so one program serves all. Energies add up over
chunks, which makes the score that of whole tracks, separated without overlap.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsep.arrays import Arrays
from jaxsep.audio.channels import match_channels
from jaxsep.audio.resample import resample
from jaxsep.data.dataset import Track
from jaxsep.models.base import DEVICE_AXIS, ModelConfig
from jaxsep.models.weights import model_from_arrays
from jaxsep.runtime import hosts

_SILENT, _CLIP_SECONDS = 1e-8, 10


class _Chunk(NamedTuple):
    track: Any
    length: Any
    """Samples before the padding. A chunk of length 0 only fills a batch."""
    audio: Any
    """The mixture, then the stems."""


class Validator:
    def __init__(self, model: ModelConfig, tracks: Sequence[Track], pieces_per_device: int) -> None:
        self._model, self._tracks = model, tracks
        self._shape = jax.local_device_count(), pieces_per_device
        self._energies = jax.pmap(
            functools.partial(_energies, model),
            DEVICE_AXIS,
            in_axes=(None, 0),
            out_axes=(0, None, 0),
        )
        self.clips: dict[str, np.ndarray] = {}
        """Audio from the last call, of this host's chunk in which the stems are loudest."""

    def __call__(self, weights: Arrays) -> dict[str, float]:
        """Each stem's mean SDR over the tracks in which it sounds. Every host must call this."""
        totals = np.zeros((len(self._tracks), len(self._model.stems), 2))
        loudest = 0.0
        for batch in self._batches():
            *figures, estimates = self._energies(weights, batch)
            energies, anyone_has_audio = jax.device_get(figures)
            if not anyone_has_audio:
                break
            np.add.at(totals, batch.track, energies)
            if (levels := energies[..., 0].sum(axis=-1)).max() > loudest:
                loudest, at = levels.max(), np.unravel_index(levels.argmax(), levels.shape)
                self._keep_clips(batch.audio[at], np.asarray(estimates)[at], batch.length[at])
        signal, error = hosts.gather(totals).sum(axis=0).T
        sdr = 10 * np.log10((signal + _SILENT) / (error + _SILENT))
        return {
            stem: float(scores[sounds].mean())
            for stem, scores, sounds in zip(self._model.stems, sdr, signal > _SILENT, strict=True)
            if sounds.any()
        }

    def _keep_clips(self, audio: np.ndarray, estimates: np.ndarray, length: int) -> None:
        stems, length = self._model.stems, min(length, _CLIP_SECONDS * self._model.sample_rate)
        names = ["mixture", *(f"{kind}/{s}" for kind in ("target", "estimate") for s in stems)]
        self.clips = dict(zip(names, np.concatenate([audio, estimates])[..., :length], strict=True))

    def _batches(self) -> Iterator[_Chunk]:
        """This host's chunks, then empty ones without end: every host must run as many batches."""
        model = self._model
        silence = np.zeros((1 + len(model.stems), model.channels, model.chunk_size), np.float32)
        chunks = itertools.chain(self._chunks(), itertools.repeat(_Chunk(0, 0, silence)))
        while True:
            columns = map(
                np.stack, zip(*itertools.islice(chunks, math.prod(self._shape)), strict=True)
            )
            yield _Chunk(*(x.reshape(*self._shape, *x.shape[1:]) for x in columns))

    def _chunks(self) -> Iterator[_Chunk]:
        model, size = self._model, self._model.chunk_size
        for index in range(jax.process_index(), len(self._tracks), jax.process_count()):
            audio = self._load(self._tracks[index])
            for start in range(0, audio.shape[-1], model.chunk_size):
                chunk = audio[..., start : start + size]
                padding = (0, 0), (0, 0), (0, size - chunk.shape[-1])
                yield _Chunk(index, chunk.shape[-1], np.pad(chunk, padding))

    def _load(self, track: Track) -> np.ndarray:
        model = self._model
        mixture, stems = track.load(model.stems)
        signals = (match_channels(x, model.channels) for x in (mixture, *stems.values()))
        return np.stack([resample(x, track.sample_rate, model.sample_rate) for x in signals])


def _energies(config: ModelConfig, weights: Arrays, batch: _Chunk) -> tuple[Array, Array, Array]:
    """Signal and error energy by chunk and stem, whether any device had audio, and the stems."""
    mixture, targets = batch.audio[:, 0], batch.audio[:, 1:]
    stems = model_from_arrays(config, weights)(mixture).stems
    inside = jnp.arange(config.chunk_size) < batch.length[:, None, None, None]
    energies = [jnp.sum(x**2, axis=(-2, -1), where=inside) for x in (targets, stems - targets)]
    anyone_has_audio = jax.lax.pmax(batch.length.max(), DEVICE_AXIS) > 0
    return jnp.stack(energies, axis=-1), anyone_has_audio, stems
