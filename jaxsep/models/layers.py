"""Layers and helpers that the architectures share."""

from collections.abc import Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxsep.arrays import Key
from jaxsep.models.base import DEVICE_AXIS
from jaxsep.models.packed import Packed, dense
from jaxsep.native.ops import A
from jaxsep.runtime.gradients import with_backward
from jaxsep.runtime.platform import current_platform
from jaxsep.runtime.precision import product_precision, rounding

M = TypeVar("M", bound=nnx.Module)


def uniform(rngs: nnx.Rngs, shape: Sequence[int], fan_in: float | np.ndarray) -> nnx.Param:
    """Weights within `fan_in ** -0.5` of zero, as PyTorch draws a linear layer's.

    NumPy draws them: JAX would spend half a second compiling a generator for each shape.
    """

    def draw(seed: Array) -> np.ndarray:
        values = np.random.default_rng(np.asarray(seed)).random(shape, np.float32)
        return (2 * values - 1) * np.asarray(fan_in, np.float32) ** -0.5

    seed = jax.random.key_data(rngs.params())
    if isinstance(seed, jax.core.Tracer):
        result = jax.ShapeDtypeStruct(shape, jnp.float32)
        return nnx.Param(jax.pure_callback(draw, result, seed, vmap_method="sequential"))
    return nnx.Param(jax.device_put(draw(seed)))


def matmul(x: Array, kernel: Array) -> Array:
    """A product in the type of `x`. Float32 is exact on accelerators too, unless a run rounds."""
    dtype = jnp.bfloat16 if rounding() == "bfloat16" else x.dtype
    y = jnp.matmul(x.astype(dtype), kernel.astype(dtype), precision=product_precision(dtype))
    return y.astype(x.dtype)


def _cpu_matmul_backward(x: Array, kernel: Array, cotangent: Array) -> tuple[Array, Array]:
    """XLA's CPU product is slow when it sums over both operands' rows. So the narrower is turned
    first, and barriers keep the compiler from folding that back in."""
    barrier = jax.lax.optimization_barrier
    rows, theirs = x.reshape(-1, x.shape[-1]), cotangent.reshape(-1, cotangent.shape[-1])
    if rows.shape[1] <= theirs.shape[1]:
        of_kernel = matmul(barrier(rows.T), theirs)
    else:
        of_kernel = barrier(matmul(barrier(theirs.T), rows)).T
    return matmul(cotangent, kernel.T), of_kernel


_cpu_matmul = with_backward(matmul, _cpu_matmul_backward)


class Packable(nnx.Module):
    """A module whose `kernel` is a factor of matrix products, and may be `Packed` for inference."""

    kernel: nnx.Param
    turned: ClassVar[bool] = True
    """Whether int8 turns both factors, against outliers. It is part of the stored format."""

    def to_matrices(self, kernel: A) -> A:
        """The kernel as (..., inputs, outputs)."""
        return kernel

    def from_matrices(self, matrices: A) -> A:
        return matrices


class Linear(Packable):
    """A dense layer. `stack` gives leading axes of independent copies, to be scanned over."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        rngs: nnx.Rngs,
        bias: bool = True,
        stack: tuple[int, ...] = (),
    ) -> None:
        self.kernel = uniform(rngs, (*stack, inputs, outputs), inputs)
        self.bias = uniform(rngs, (*stack, outputs), inputs) if bias else None

    def weights(self) -> tuple[Packed | Array, Array | None]:
        return self.kernel.get_value(), None if self.bias is None else self.bias[...]

    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        kernel, bias = self.weights()
        if isinstance(kernel, Packed):
            return dense(x, kernel, bias)
        on_cpu = current_platform() == "cpu" and kernel.ndim == 2 and x.dtype == kernel.dtype
        y = (_cpu_matmul if on_cpu else matmul)(x, kernel)
        return y if bias is None else y + bias.astype(y.dtype)


def unit_length(x: Array, axis: int = -1) -> Array:
    """x / max(|x|, 1e-12) in float32, with a finite gradient at zero."""
    x = x.astype(jnp.float32)
    return x * jax.lax.rsqrt(jnp.maximum(jnp.sum(x * x, axis, keepdims=True), 1e-24))


class RMSNorm(nnx.Module):
    def __init__(self, dim: int, *, stack: tuple[int, ...] = ()) -> None:
        self.gain = nnx.Param(jnp.ones((*stack, dim)))

    def __call__(self, x: Float[Array, "*batch dim"]) -> Float[Array, "*batch dim"]:
        return (unit_length(x) * (self.gain[...] * x.shape[-1] ** 0.5)).astype(x.dtype)


def stacked(modules: Sequence[M]) -> M:
    """Modules of one shape as one, with a leading axis to scan over."""
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *modules)


def split_key(key: Key, count: int) -> Sequence[Key]:
    """Independent keys in training, and as many Nones outside it."""
    return [None] * count if key is None else list(jax.random.split(key, count))


def dropout(x: Array, rate: float, key: Key, shape: Sequence[int] | None = None) -> Array:
    """Drops elements, or with a `shape` that broadcasts to `x`, whole slices."""
    if key is None or rate == 0:
        return x
    return jnp.where(jax.random.bernoulli(key, 1 - rate, shape or x.shape), x / (1 - rate), 0)


class BatchNorm(nnx.Module):
    """Normalises each feature in float32, with PyTorch's momentum and epsilon.

    In training it uses the batch's statistics and updates the stored ones, so it must run under
    `DEVICE_AXIS`. Otherwise it uses the stored ones.
    """

    def __init__(self, features: int, *, rngs: nnx.Rngs, axis: int = -1) -> None:
        self.norm = nnx.BatchNorm(
            features, axis=axis, momentum=0.9, epsilon=1e-5, axis_name=DEVICE_AXIS, rngs=rngs
        )

    def __call__(self, x: Float[Array, "*shape"], training: bool) -> Float[Array, "*shape"]:
        return self.norm(x.astype(jnp.float32), use_running_average=not training).astype(x.dtype)
