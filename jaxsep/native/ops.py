"""The kernels as JAX functions. They run only on a CPU, and only if `library.available()`.

The C++ trusts its operands' shapes, so they are checked here.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

A = TypeVar("A", np.ndarray, Array)

PANEL = 16
"""Weights are stored in panels of this many columns."""
BLOCK = 64
"""Inputs are padded to whole blocks of this many."""

_inference = jax.make_user_context(False)


def inference(allowed: bool = True) -> contextlib.AbstractContextManager[None]:
    """Lets the models that are traced in the block call the kernels for whole layers."""
    return _inference(allowed)


def in_inference() -> bool:
    return _inference.value


def padded(matrices: A, columns: int = PANEL) -> A:
    """With zeros up to whole blocks of rows, and a multiple of `columns`."""
    *stack, inputs, outputs = matrices.shape
    widths = [(0, 0)] * len(stack) + [(0, -inputs % BLOCK), (0, -outputs % columns)]
    return matrices.__array_namespace__().pad(matrices, widths) if np.any(widths) else matrices


def panel_shape(inputs: int, outputs: int, dtype: Any) -> tuple[int, int, int, int]:
    """(panels, words, PANEL, terms). A word is 4 bytes of neighbouring rows of one column."""
    terms = 4 // np.dtype(dtype).itemsize
    return -(-outputs // PANEL), (inputs + -inputs % BLOCK) // terms, PANEL, terms


def to_panels(matrices: A) -> A:
    *stack, inputs, outputs = matrices.shape
    panels, words, _, terms = panel_shape(inputs, outputs, matrices.dtype)
    split = padded(matrices).reshape(*stack, words, terms, panels, PANEL)
    return matrices.__array_namespace__().moveaxis(split, (-2, -3), (-4, -1))


def from_panels(panels: A) -> A:
    """The padded matrices."""
    *stack, count, words, _, terms = panels.shape
    split = panels.__array_namespace__().moveaxis(panels, (-4, -1), (-2, -3))
    return split.reshape(*stack, words * terms, count * PANEL)


class Dense(NamedTuple):
    """A dense layer's weights. Their type is that of its product."""

    panels: Array
    outputs: int
    bias: Float[Array, " outputs"] | None = None
    scales_and_sums: Float[Array, "2 padded_outputs"] | None = None
    """For int8: each column's step, and the sum of its integers."""
    turned: bool = True
    """For int8: whether the inputs are to be rotated, as the weights were."""

    def operands(self, inputs: int) -> tuple[Array, Array]:
        if self.panels.shape != panel_shape(inputs, self.outputs, self.panels.dtype):
            raise ValueError(f"{self.panels.shape} are no panels of {inputs} x {self.outputs}.")
        zeros = jnp.zeros((3, len(self.panels) * PANEL), jnp.float32)
        columns = zeros if self.scales_and_sums is None else zeros.at[:2].set(self.scales_and_sums)
        if self.bias is not None:
            columns = columns.at[2, : self.outputs].set(self.bias)
        return self.panels, columns


def attention(q: Array, k: Array, v: Array, window: int | None, sinks: int) -> Array:
    """`windowed_sink_attention` in float32. A `window` of None is full attention."""
    if q.ndim != 4 or not q.shape == k.shape == v.shape:
        raise ValueError(f"q, k and v have shapes {q.shape}, {k.shape} and {v.shape}.")
    operands = (x.astype(jnp.float32) for x in (q, k, v))
    pattern = _pattern(window, sinks, q.shape[1])
    return _call("attention", q.shape, *operands, **pattern).astype(q.dtype)


def dense(x: Array, layer: Dense, tanh: bool = False) -> Float[Array, "*batch outputs"]:
    rows = x.reshape(-1, x.shape[-1]).astype(jnp.float32)
    weights, shape = layer.operands(x.shape[-1]), (len(rows), layer.outputs)
    y = _call("dense", shape, rows, *weights, turn=layer.turned, squash=tanh)
    return y.reshape(*x.shape[:-1], layer.outputs)


def fits_layer(dim: int, head_dim: int) -> bool:
    """Whether `layer` takes these widths: it needs whole vectors."""
    return dim % PANEL == 0 and head_dim % (2 * PANEL) == 0


def layer(
    x: Float[Array, "*grid dim"],
    axis: int,
    gains: Sequence[Float[Array, " dim"]],
    angles: Float[Array, "length half_head"],
    layers: Sequence[Dense],
    window: int | None,
    sinks: int,
) -> Float[Array, "*grid dim"]:
    """A RoFormer layer along `axis`: gated rotary attention, then the feed-forward.

    Args:
        x: The residual stream, in float32.
        axis: The axis that attention runs along.
        gains: Of the norms before attention and before the feed-forward. A third is of one after.
        angles: Of the rotary embedding.
        layers: For the queries, keys and values, the gates, the output, up and down.
        window: None for full attention.
        sinks: How many of the first positions are sinks.
    """
    *before, length = x.shape[: axis % x.ndim + 1]
    dim, head_dim, heads = x.shape[-1], 2 * angles.shape[1], layers[1].outputs
    inputs = dim, dim, heads * head_dim, dim, 4 * dim
    if (
        not fits_layer(dim, head_dim)
        or [each.outputs for each in layers] != [3 * heads * head_dim, heads, dim, 4 * dim, dim]
        or {(each.panels.dtype, each.turned) for each in layers} != {(layers[0].panels.dtype, True)}
        or (len(angles), *{gain.shape for gain in gains}) != (length, (dim,))
    ):
        raise ValueError(f"These weights make no layer for tokens of shape {x.shape}.")
    weights = [a for each, n in zip(layers, inputs, strict=True) for a in each.operands(n)]
    tokens = x.reshape(math.prod(before), length, -1, dim)
    tables = jnp.stack(gains), jnp.stack([jnp.cos(angles), jnp.sin(angles)])
    options: dict[str, Any] = {"heads": np.int64(heads), "in_place": True}
    options |= _pattern(window, sinks, length)
    return _call("layer", tokens.shape, tokens, *tables, *weights, **options).reshape(x.shape)


def _pattern(window: int | None, sinks: int, length: int) -> dict[str, Any]:
    full = window is None or sinks + window // 2 + 1 >= length
    reach = -1 if window is None or full else window // 2
    return {"reach": np.int64(reach), "sinks": np.int64(min(sinks, length))}


def _call(
    name: str, shape: tuple[int, ...], *operands: Array, in_place: bool = False, **attributes: Any
) -> Array:
    result = jax.ShapeDtypeStruct(shape, jnp.float32)
    aliases = {0: 0} if in_place else None
    call = jax.ffi.ffi_call(
        f"jaxsep_{name}", result, vmap_method="sequential", input_output_aliases=aliases
    )
    return call(*operands, **attributes)
