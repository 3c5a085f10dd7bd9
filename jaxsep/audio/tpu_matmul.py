"""The STFT's exact float32 product as a Pallas kernel, for TPUs.

XLA unrolls such a product over tiles so large that it compiles for 10 to 100 s, and a training step
has thirteen. This one takes about a second.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import pallas as pl
from jax.experimental.pallas import tpu
from jaxtyping import Array, Float

from jaxsep.runtime.platform import TPU_LANES

# The most rows, terms of the sum and columns in a tile.
_TILE = 256, 512, 512


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def transform(
    x: Float[Array, "*batch rows inputs"],
    matrix: Float[Array, "inputs outputs"],
    interpret: bool = False,
) -> Float[Array, "*batch rows outputs"]:
    """`x @ matrix`. The matrix is a constant: it has no gradient."""
    *batch, rows, inputs = x.shape
    outputs = matrix.shape[1]
    m, k, n = map(_tile, (rows, inputs, outputs), _TILE)
    # A tile may hang over the last row or column, but what is summed must be zeros there.
    x = jnp.pad(x.reshape(-1, rows, inputs), [(0, 0), (0, 0), (0, -inputs % k)])
    matrix = jnp.pad(matrix, [(0, -inputs % k), (0, 0)])
    varying = jax.typeof(x).manual_axis_type
    result = pl.pallas_call(
        _accumulate,
        jax.ShapeDtypeStruct((len(x), rows, outputs), jnp.float32, manual_axis_type=varying),
        grid=(len(x), pl.cdiv(rows, m), pl.cdiv(outputs, n), pl.cdiv(inputs, k)),
        in_specs=[
            pl.BlockSpec((None, m, k), lambda b, i, j, term: (b, i, term)),
            pl.BlockSpec((k, n), lambda b, i, j, term: (term, j)),
        ],
        out_specs=pl.BlockSpec((None, m, n), lambda b, i, j, term: (b, i, j)),
        compiler_params=tpu.CompilerParams(dimension_semantics=("parallel",) * 3 + ("arbitrary",)),
        interpret=interpret,
        name="stft_product",
    )(x, matrix)
    return result.reshape(*batch, rows, outputs)


transform.defvjp(
    lambda x, matrix, interpret: (transform(x, matrix, interpret), matrix),
    lambda interpret, matrix, cotangent: (transform(cotangent, matrix.T, interpret), None),
)


def _accumulate(x_ref: Any, matrix_ref: Any, out_ref: Any) -> None:
    @pl.when(pl.program_id(3) == 0)
    def _() -> None:
        out_ref[...] = jnp.zeros_like(out_ref)

    out_ref[...] += jnp.dot(x_ref[...], matrix_ref[...], precision="highest")


def _tile(size: int, most: int) -> int:
    """Of the sizes from half of `most` up, the largest that wastes least. Less for a short axis."""
    large, small = range(most, most // 2 - 1, -TPU_LANES), range(TPU_LANES, most, TPU_LANES)
    sizes = large if size > most // 2 else small
    return min(sizes, key=lambda tile: -size % tile)
