"""The short-time Fourier transform and its inverse, with PyTorch's conventions.

Frames are centred and the window is a periodic Hann. Framing and overlap-add are shifted slices
rather than gathers and scatters, which are slow on TPUs, and on CPUs in the backward pass. On a
TPU the transform is a matrix product: its compiler takes many seconds over each large FFT.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxsep.errors import UserError
from jaxsep.runtime.platform import TPU_LANES, current_platform

LEAST_WEIGHT = 1e-11
"""The inverse divides by no less than this."""
_TABLE_ROWS = 64


@dataclasses.dataclass(frozen=True)
class Stft:
    n_fft: int
    hop: int
    win_length: int | None = None
    normalized: bool = False
    pad_mode: str = "reflect"

    @property
    def bins(self) -> int:
        return self.n_fft // 2 + 1

    def frames(self, samples: int) -> int:
        return (samples - self.n_fft % 2) // self.hop + 1

    def __call__(
        self, audio: Float[Array, "*batch samples"]
    ) -> Complex[Array, "*batch frames bins"]:
        half = self.n_fft // 2
        return self.of_padded(_pad_last(audio.astype(jnp.float32), half, half, self.pad_mode))

    def of_padded(
        self, audio: Float[Array, "*batch samples"]
    ) -> Complex[Array, "*batch frames bins"]:
        """The frames that lie wholly within `audio`, the first at its start."""
        frames, spans = (audio.shape[-1] - self.n_fft) // self.hop + 1, self._spans
        hops = _to_hops(audio, frames + spans - 1, self.hop)
        framed = jnp.concatenate([hops[..., i : i + frames, :] for i in range(spans)], axis=-1)
        framed = framed[..., : self.n_fft] * (self._window * self._scale)
        if current_platform() != "tpu":
            return jnp.fft.rfft(framed)
        used = np.flatnonzero(self._window)
        span = slice(used[0], used[-1] + 1)
        parts = _transform(framed[..., span], self._basis[span])
        return jax.lax.complex(*jnp.split(parts, 2, axis=-1))

    def inverse(
        self, spectrum: Complex[Array, "*batch frames bins"], samples: int
    ) -> Float[Array, "*batch samples"]:
        weight = self._overlap_add(
            jnp.broadcast_to(self._window**2, (spectrum.shape[-2], self.n_fft))
        )
        audio = _from_hops(self._summed(spectrum) / jnp.maximum(weight, LEAST_WEIGHT))
        return _fit(audio[..., self.n_fft // 2 :], samples)

    def inverse_parts(
        self, spectrum: Complex[Array, "*batch frames bins"], present: Bool[Array, " frames"]
    ) -> tuple[Float[Array, "*batch samples"], Float[Array, " samples"]]:
        """What the frames that are `present` add to the padded signal, and to its divisor."""
        samples = (len(present) - 1) * self.hop + self.n_fft
        audio = self._summed(jnp.where(present[:, None], spectrum, 0))
        weight = self._overlap_add(jnp.where(present[:, None], self._window**2, 0))
        return _fit(_from_hops(audio), samples), _fit(_from_hops(weight), samples)

    def _summed(
        self, spectrum: Complex[Array, "*batch frames bins"]
    ) -> Float[Array, "*batch hops hop"]:
        # A real signal has no imaginary part at DC or Nyquist. Not every FFT library ignores it.
        has_imaginary = 2 * np.arange(self.bins) % self.n_fft != 0
        if current_platform() != "tpu":
            framed = jnp.fft.irfft(jnp.where(has_imaginary, spectrum, spectrum.real), self.n_fft)
        else:
            spectrum *= ((1 + has_imaginary) / self.n_fft).astype(np.float32)
            parts = jnp.concatenate([spectrum.real, spectrum.imag], axis=-1)
            framed = _transform(parts, self._basis.T)
        return self._overlap_add(framed * (self._window / self._scale))

    @property
    def _basis(self) -> Float[Array, "n_fft 2*bins"]:
        """The transform as a matrix: its real part, then its imaginary part."""
        # By the sum of two angles from small tables. A TPU's compiler is slow over a large cosine,
        # and the whole matrix would add up to 67 MB to the program.
        step = np.tile(np.arange(self.bins), 2) * (-2 * np.pi / self.n_fft)
        coarse = np.arange(0, self.n_fft, _TABLE_ROWS)[:, None, None] * step
        fine = np.arange(_TABLE_ROWS)[:, None] * step - np.repeat([0, np.pi / 2], self.bins)
        tables = [np.float32(f(angle)) for f in (np.cos, np.sin) for angle in (coarse, fine)]
        a, b, c, d = jax.lax.optimization_barrier(tables)
        return (a * b - c * d).reshape(-1, 2 * self.bins)[: self.n_fft]

    @property
    def _spans(self) -> int:
        """How many hops a frame touches."""
        return -(-self.n_fft // self.hop)

    @property
    def _scale(self) -> float:
        return self.n_fft**-0.5 if self.normalized else 1.0

    @property
    def _window(self) -> np.ndarray:
        length = self.win_length or self.n_fft
        left = (self.n_fft - length) // 2
        hann = np.hanning(length + 1)[:-1].astype(np.float32)
        return np.pad(hann, (left, self.n_fft - length - left))

    def _overlap_add(
        self, framed: Float[Array, "*batch frames n_fft"]
    ) -> Float[Array, "*batch hops hop"]:
        spans, batch = self._spans, [(0, 0)] * (framed.ndim - 2)
        parts = jnp.split(_fit(framed, spans * self.hop), spans, axis=-1)
        shifted = (jnp.pad(x, [*batch, (i, spans - 1 - i), (0, 0)]) for i, x in enumerate(parts))
        return sum(shifted, start=jnp.zeros(()))


def check_half_overlap(n_fft: int, hop: int) -> None:
    """Refuses a hop at which Hann windows would no longer cover every sample evenly."""
    if 2 * hop > n_fft:
        raise UserError(f"hop must be at most half of n_fft ({n_fft}), not {hop}.")


def _to_hops(audio: Array, count: int, hop: int) -> Float[Array, "*batch count hop"]:
    """A TPU reshapes in a loop: its compiler would write out the move of every row."""
    if current_platform() != "tpu":
        return _fit(audio, count * hop).reshape(*audio.shape[:-1], count, hop)
    blocks = _fit(audio, (count + -count % TPU_LANES) * hop).reshape(-1, hop, TPU_LANES)
    hops = jax.lax.map(lambda block: block.reshape(TPU_LANES, hop), blocks)
    return hops.reshape(*audio.shape[:-1], -1, hop)[..., :count, :]


def _from_hops(hops: Float[Array, "*batch count hop"]) -> Float[Array, "*batch samples"]:
    """On a TPU, zeros may follow the last hop."""
    *batch, count, hop = hops.shape
    if current_platform() == "tpu":
        hops = jnp.pad(hops, [(0, 0)] * len(batch) + [(0, -count % TPU_LANES), (0, 0)])
        blocks = hops.reshape(-1, TPU_LANES, hop)
        hops = jax.lax.map(lambda block: block.reshape(hop, TPU_LANES), blocks)
    return hops.reshape(*batch, -1)


def _transform(x: Array, matrix: Array) -> Array:
    from jaxsep.audio.tpu_matmul import transform  # Pallas is slow to import.

    exact = functools.partial(jnp.matmul, precision="highest")
    return jax.lax.platform_dependent(x, matrix, tpu=transform, default=exact)


def _pad_last(x: Array, before: int, after: int, mode: str = "constant") -> Array:
    """Pads the last axis. An input too short to reflect once is padded with zeros."""
    mode = mode if max(before, after) < x.shape[-1] else "constant"
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode)


def _fit(x: Array, length: int) -> Array:
    """Cuts or zero-pads the last axis to `length`."""
    return _pad_last(x[..., :length], 0, max(length - x.shape[-1], 0))
