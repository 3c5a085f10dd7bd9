"""Weights that are rounded and laid out once, for products in bfloat16 or int8.

Int8 has a step for each column of the weights and for each token. In most layers both factors are
first turned by one orthogonal matrix. That leaves their product as it is, and spreads a large value
over 64 others, so that it no longer sets the step (QuaRot, Ashkboos et al. 2024).
"""

import dataclasses
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from threadpoolctl import threadpool_limits

from jaxsep.native import ops
from jaxsep.native.ops import BLOCK, A

_LARGEST = 127
_THREADS = 8


class Form(NamedTuple):
    """One way to compute a model's products."""

    precision: Literal["float32", "bfloat16", "int8"]
    by: Literal["native", "xla", "xla-rounded"] = "xla"
    """Our CPU kernels, XLA, or XLA with bfloat16 results too, at which some versions are faster."""

    @property
    def in_panels(self) -> bool:
        """Under float32, packed weights are stored int8 ones, widened as they are used."""
        return self.by == "native" or self.precision == "float32"


STORED = Form("float32")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Matrices of `inputs` x `outputs`, with any leading axes. It stands in for a kernel."""

    values: Array
    scales_and_sums: Float[Array, "*stack 2 padded_outputs"] | None
    inputs: int = dataclasses.field(metadata={"static": True})
    outputs: int = dataclasses.field(metadata={"static": True})
    form: Form = dataclasses.field(metadata={"static": True})
    turned: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, matrices: np.ndarray, form: Form, turned: bool = True) -> Self:
        """Rounds float32 matrices, one on each core at a time."""
        *stack, inputs, outputs = matrices.shape

        def pack(index: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray | None]:
            if form.precision == "bfloat16":
                values, scales = matrices[index].astype(jnp.bfloat16), None
            else:
                values, scales = _quantised(matrices[index], turned)
            return np.ascontiguousarray(ops.to_panels(values) if form.in_panels else values), scales

        with threadpool_limits(1), ThreadPoolExecutor(min(os.cpu_count() or 1, _THREADS)) as pool:
            parts = list(pool.map(pack, np.ndindex(*stack)))
        stacked = jax.tree.map(lambda *x: np.stack(x).reshape(*stack, *x[0].shape), *parts)
        values, scales = jax.device_put(stacked)
        return cls(values, scales, inputs, outputs, form, turned)

    @classmethod
    def stored(
        cls, panels: np.ndarray, scales: np.ndarray, inputs: int, outputs: int, turned: bool
    ) -> Self:
        """From int8 panels and their columns' steps."""
        sums = np.einsum("...wct->...ct", panels, dtype=np.int32).sum(-1).reshape(scales.shape)
        columns = np.stack([scales, sums], -2, dtype=np.float32)
        return cls(jax.device_put(panels), jax.device_put(columns), inputs, outputs, STORED, turned)

    def to(self, form: Form) -> "Packed":
        """Int8 weights keep their values, except in bfloat16."""
        if form == self.form:
            return self
        if "bfloat16" in (form.precision, self.form.precision):
            return Packed.of(jax.device_get(self).matrices(), form, self.turned)
        values = self.values
        if form.in_panels != self.form.in_panels:
            lay_out = ops.to_panels if form.in_panels else ops.from_panels
            values = jax.device_put(lay_out(np.asarray(values)))
        return dataclasses.replace(self, values=values, form=form)

    def matrices(self) -> Any:
        """In float32 again. They are NumPy's if the values are."""
        values = (ops.from_panels(self.values) if self.form.in_panels else self.values).astype("f4")
        if self.scales_and_sums is not None:
            values = values * self.scales_and_sums[..., :1, :]
            values = _turned(values, _rotation()) if self.turned else values
        return values[..., : self.inputs, : self.outputs]

    def by_xla(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        """The product, in float32."""
        if self.form.precision == "float32":
            return jnp.matmul(x, self.matrices(), precision="highest")
        if self.scales_and_sums is None:
            result = jnp.bfloat16 if self.form.by == "xla-rounded" else jnp.float32
            y = jnp.matmul(x.astype(jnp.bfloat16), self.values, preferred_element_type=result)
            return y.astype(jnp.float32)
        rows = x.reshape(-1, self.inputs).astype(jnp.float32)
        rows = jnp.pad(rows, [(0, 0), (0, -self.inputs % BLOCK)])
        if self.turned:
            blocks = jnp.matmul(rows.reshape(-1, BLOCK), _rotation(), precision="highest")
            rows = blocks.reshape(rows.shape)
        step = jnp.maximum(jnp.abs(rows).max(-1, keepdims=True), 1e-30) / _LARGEST
        # Without the barrier, XLA's CPU compiler takes a slow loop for the product.
        rows = jax.lax.optimization_barrier(jnp.round(rows / step).astype(jnp.int8))
        y = jnp.matmul(rows, self.values, preferred_element_type=jnp.int32)
        y = y.astype(jnp.float32) * step * self.scales_and_sums[0]
        return y[:, : self.outputs].reshape(*x.shape[:-1], self.outputs)


def for_kernels(kernel: Packed | Array, bias: Array | None) -> ops.Dense:
    """One layer's weights for the CPU kernels. Float32 ones are laid out at each call."""
    if isinstance(kernel, Packed) and kernel.form.precision != "float32":
        return ops.Dense(kernel.values, kernel.outputs, bias, kernel.scales_and_sums, kernel.turned)
    matrix = kernel.matrices() if isinstance(kernel, Packed) else kernel
    return ops.Dense(ops.to_panels(matrix.astype(jnp.float32)), matrix.shape[-1], bias)


def dense(x: Array, kernel: Packed | Array, bias: Array | None, tanh: bool = False) -> Array:
    """A dense layer in the type of `x`. A plain kernel needs `ops.inference`."""
    if not isinstance(kernel, Packed) or kernel.form.by == "native":
        return ops.dense(x, for_kernels(kernel, bias), tanh).astype(x.dtype)
    y = kernel.by_xla(x) if bias is None else kernel.by_xla(x) + bias
    return (jnp.tanh(y) if tanh else y).astype(x.dtype)


@functools.cache
def _rotation() -> Float[np.ndarray, "BLOCK BLOCK"]:
    """A Hadamard matrix. Its rows' signs spread a constant too, such as the mean after a GELU."""
    index = np.arange(BLOCK)
    signs = np.bitwise_count(index & index >> 1 & 0b10101)[:, None]
    odd = (signs + np.bitwise_count(index[:, None] & index)) % 2
    return (np.where(odd, -1, 1) / BLOCK**0.5).astype(np.float32)


def _turned(matrices: A, rotation: np.ndarray) -> A:
    """Each block of rows times `rotation`, from the left."""
    blocks = matrices.reshape(-1, BLOCK, matrices.shape[-1])
    if isinstance(blocks, np.ndarray):
        return (rotation @ blocks).reshape(matrices.shape)
    return jnp.matmul(rotation, blocks, precision="highest").reshape(matrices.shape)


def _quantised(matrix: np.ndarray, turned: bool) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers, padded, and their columns' steps and sums."""
    with np.errstate(invalid="ignore"):
        matrix = ops.padded(np.asarray(matrix, np.float32))
        matrix = _turned(matrix, _rotation().T) if turned else matrix
        step = np.maximum(matrix.max(0), -matrix.min(0)) / _LARGEST
        whole = matrix / np.maximum(step, 1e-30)
        np.rint(whole, out=whole)
        return whole.astype(np.int8), np.stack([step, whole.sum(0)])
