"""The transformer that runs along one axis: time, frequency, or both at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxsep.arrays import Key
from jaxsep.attention.arrays import Heads
from jaxsep.attention.op import full_attention, windowed_sink_attention
from jaxsep.attention.reference import attention_weights
from jaxsep.models.layers import Linear, RMSNorm, dropout, split_key, unit_length
from jaxsep.models.packed import Packed, for_kernels
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.native import ops
from jaxsep.runtime.micro_batches import in_micro_batches
from jaxsep.runtime.platform import current_platform
from jaxsep.runtime.precision import product_precision

Sequences = Float[Array, "sequences length dim"]
Stack = tuple[int, ...]

# Tokens that pass through a transformer together. On a CPU their activations then stay in cache.
# On an accelerator the limit only bounds memory: an 8 s example is one micro-batch.
CPU_TOKENS = 1024
ACCELERATOR_TOKENS = 2**17


class Frequencies(nnx.Variable):
    """The rotary embedding's angle per position. Stored with the weights, but not trained."""


class Attention(nnx.Module):
    """Rotary attention with a sigmoid gate on each head. A `window` of None is full attention.

    Within a head, queries and keys hold the first of each rotary pair, then the second of each.
    With `means`, it makes its own sinks: the means of that many parts of each sequence.
    """

    def __init__(
        self,
        config: RoFormerConfig,
        stack: Stack,
        window: int | None,
        means: int = 0,
        *,
        rngs: nnx.Rngs,
    ) -> None:
        self.config, self.window, self.means = config, window, means
        dim, inner, half = config.dim, config.heads * config.head_dim, config.head_dim // 2
        self.norm = RMSNorm(dim, stack=stack)
        self.qkv = Linear(dim, 3 * inner, bias=False, stack=stack, rngs=rngs)
        self.gates = Linear(dim, config.heads, stack=stack, rngs=rngs)
        self.out = Linear(inner, dim, bias=False, stack=stack, rngs=rngs)
        frequencies = 10000 ** (-np.arange(half, dtype=np.float32) / half)
        self.frequencies = Frequencies(jax.device_put(np.tile(frequencies, (*stack, 1))))

    def __call__(self, x: Sequences, key: Key) -> Sequences:
        config, (value_key, out_key) = self.config, split_key(key, 2)
        x = self.norm(after_means(x, self.means))
        q, k, v = self._project(x)
        if self._rounds():
            q, k, v = (heads.astype(jnp.bfloat16) for heads in (q, k, v))
        # Fused kernels never hold the weights, so a key is dropped for all queries at once.
        v = dropout(v, config.attention_dropout, value_key, (*v.shape[:-1], 1))
        if self.window is None:
            y = full_attention(q, k, v, backend=config.attention_backend)
        else:
            y = windowed_sink_attention(
                q, k, v, window=self.window, sinks=config.sinks, backend=config.attention_backend
            )
        y = (y * jax.nn.sigmoid(self.gates(x))[..., None])[:, self.means :]
        return dropout(self.out(y.reshape(*y.shape[:2], -1)), config.attention_dropout, out_key)

    def weights(self, x: Sequences) -> Float[Array, "sequences length length"]:
        """The attention weights, averaged over heads."""
        q, k, _ = self._project(self.norm(after_means(x, self.means)))
        return attention_weights(q, k, window=self.window, sinks=self.config.sinks).mean(axis=1)

    def angles(self, length: int) -> Float[Array, "length half_head"]:
        """Of the rotary embedding."""
        return jnp.arange(length)[:, None] * self.frequencies[...]

    def _rounds(self) -> bool:
        """Where the weights are narrow, so are the factors of an accelerator's attention."""
        kernel = self.qkv.kernel.get_value()
        narrow = isinstance(kernel, Packed) and kernel.form.precision != "float32"
        return narrow and current_platform() != "cpu"

    def _project(self, x: Sequences) -> tuple[Heads, Heads, Heads]:
        q, k, v = split_heads(self.qkv(x), self.config.heads)
        angles = self.angles(x.shape[1])[:, None]
        cos, sin = jnp.cos(angles), jnp.sin(angles)

        def rotate(heads: Heads) -> Heads:
            a, b = jnp.split(heads, 2, axis=-1)
            return jnp.concatenate([a * cos - b * sin, b * cos + a * sin], -1).astype(heads.dtype)

        return rotate(q), rotate(k), v


class LinearAttention(nnx.Module):
    """Cross-covariance attention (El-Nouby et al. 2021): features attend to features."""

    SCALE = 8

    def __init__(self, config: RoFormerConfig, stack: Stack, *, rngs: nnx.Rngs) -> None:
        self.config = config
        dim, inner = config.dim, config.heads * config.head_dim
        self.norm = RMSNorm(dim, stack=stack)
        self.qkv = Linear(dim, 3 * inner, bias=False, stack=stack, rngs=rngs)
        self.out = Linear(inner, dim, bias=False, stack=stack, rngs=rngs)
        self.log_temperature = nnx.Param(jnp.ones((*stack, config.heads, 1, 1)))

    def __call__(self, x: Sequences, key: Key) -> Sequences:
        q, k, v = split_heads(self.qkv(self.norm(x)), self.config.heads)
        q, k = unit_length(q, axis=1), unit_length(k, axis=1)
        scores = jnp.einsum("snhi,snhj->shij", q, k, precision="highest")
        weights = jax.nn.softmax(scores * self.SCALE * jnp.exp(self.log_temperature[...]))
        weights = dropout(weights, self.config.attention_dropout, key)
        y = jnp.einsum("shij,snhj->snhi", weights, v, precision="highest").astype(x.dtype)
        return self.out(y.reshape(*x.shape[:2], -1))


class FeedForward(nnx.Module):
    def __init__(self, config: RoFormerConfig, stack: Stack, *, rngs: nnx.Rngs) -> None:
        self.rate = config.feed_forward_dropout
        self.norm = RMSNorm(config.dim, stack=stack)
        self.up = Linear(config.dim, 4 * config.dim, stack=stack, rngs=rngs)
        self.down = Linear(4 * config.dim, config.dim, stack=stack, rngs=rngs)

    def __call__(self, x: Sequences, key: Key) -> Sequences:
        hidden_key, out_key = split_key(key, 2)
        # A TPU tiles the tokens of the second axis, and so does better with the longer one there.
        order = (1, 0, 2) if current_platform() == "tpu" and len(x) > x.shape[1] else (0, 1, 2)
        hidden = dropout(_gelu(self.up(self.norm(x.transpose(order)))), self.rate, hidden_key)
        return dropout(self.down(hidden), self.rate, out_key).transpose(order)


class Transformer(nnx.Module):
    """`depth` layers for each of the model's blocks, with weights stacked as (blocks, depth, ...).

    It is called once a scan has taken off the first axis.
    """

    def __init__(
        self,
        config: RoFormerConfig,
        depth: int,
        attention: Callable[[Stack], Attention | LinearAttention],
        *,
        rngs: nnx.Rngs,
    ) -> None:
        self.depth, self.remat = depth, config.remat
        self.attention = attention((config.depth, depth))
        self.feed_forward = FeedForward(config, (config.depth, depth), rngs=rngs)
        self.norm = RMSNorm(config.dim, stack=(config.depth,)) if config.norm == "each" else None

    def __call__(
        self, x: Float[Array, "*grid dim"], key: Key, observe: bool = False, axis: int = -2
    ) -> tuple[Float[Array, "*grid dim"], list[Float[Array, "length length"]]]:
        """The output and, if `observe` is set, each layer's mean attention weights along `axis`."""
        if key is None and not observe and self._fits_kernels(x):
            return self._by_kernels(x, axis), []
        x = jnp.moveaxis(x, axis, -2)

        def run(x: Sequences, key: Key = None) -> tuple[Sequences, list[Array]]:
            maps, keys = [], iter(split_key(key, 2 * self.depth))
            for index in range(self.depth):
                attention, feed_forward = take((self.attention, self.feed_forward), index)
                if observe:
                    maps.append(attention.weights(x))
                x = checkpoint_name(x + attention(x, next(keys)), "residual")
                x = checkpoint_name(x + feed_forward(x, next(keys)), "residual")
            return x if self.norm is None else self.norm(x), maps

        tokens = CPU_TOKENS if current_platform() == "cpu" else ACCELERATOR_TOKENS
        # Keeping the residual stream saves recomputing each sublayer's last product, where an
        # accelerator has the room.
        keeps = current_platform() != "cpu" and x.size // x.shape[-1] <= ACCELERATOR_TOKENS
        policy = jax.checkpoint_policies.save_only_these_names("residual") if keeps else None
        # The scan over blocks already keeps the compiler from merging the two forward passes.
        layers = jax.checkpoint(run, prevent_cse=False, policy=policy) if self.remat else run
        y, maps = in_micro_batches(
            layers, tokens // x.shape[-2], x.reshape(-1, *x.shape[-2:]), key=key
        )
        return jnp.moveaxis(y.reshape(x.shape), -2, axis), [each.mean(axis=0) for each in maps]

    def _fits_kernels(self, x: Array) -> bool:
        config = self.attention.config
        return (
            ops.in_inference()
            and x.dtype == jnp.float32
            and isinstance(self.attention, Attention)
            and config.attention_backend in (None, "cpu")
            and ops.fits_layer(config.dim, config.head_dim)
        )

    def _by_kernels(self, x: Float[Array, "*grid dim"], axis: int) -> Float[Array, "*grid dim"]:
        """Each layer as one call of the CPU kernels."""
        for index in range(self.depth):
            attention, feed = take((self.attention, self.feed_forward), index)
            norms = [attention.norm, feed.norm, self.norm if index == self.depth - 1 else None]
            layers = attention.qkv, attention.gates, attention.out, feed.up, feed.down
            x = after_means(x, attention.means)
            x = ops.layer(
                x,
                axis,
                [norm.gain[...] for norm in norms if norm is not None],
                attention.angles(x.shape[axis]),
                [for_kernels(*layer.weights()) for layer in layers],
                attention.window,
                attention.config.sinks,
            )[..., attention.means :, :]
        return x


def after_means(x: Float[Array, "*grid length dim"], parts: int) -> Array:
    """Puts before each sequence the means of its parts. A token on a border counts for both."""
    if not parts:
        return x
    length, edges = x.shape[-2], np.arange(parts + 1)[:, None]
    starts, ends = edges[:-1] * length // parts, -(-edges[1:] * length // parts)
    inside = ((starts <= jnp.arange(length)) & (jnp.arange(length) < ends)).astype(x.dtype)
    sums = jnp.matmul(
        inside, x, precision=product_precision(x.dtype), preferred_element_type=jnp.float32
    )
    return jnp.concatenate([(sums / (ends - starts)).astype(x.dtype), x], axis=-2)


def take(stacked: tuple[nnx.Module, ...], index: int) -> tuple:
    """One layer of each of these stacks."""
    return jax.tree.map(lambda weights: weights[index], stacked)


def split_heads(qkv: Array, heads: int) -> list[Heads]:
    """The queries, keys and values."""
    return [part.reshape(*qkv.shape[:2], heads, -1) for part in jnp.split(qkv, 3, axis=-1)]


def _gelu(x: Array) -> Array:
    """The exact GELU. `jax.nn.gelu` goes through erfc, which is slower than erf on a CPU."""
    wide = x.astype(jnp.float32)
    if x.dtype == jnp.bfloat16 and current_platform() == "tpu":
        # A TPU has an instruction for tanh, and erf's gradient is thirty operations. This fit is
        # within 3e-5 of the GELU, where bfloat16 is only within 4e-3 of 1.
        square = jnp.where(wide * wide < 49, wide * wide, 49)
        fit = 0.79750788 + square * (0.037005646 - 0.00035151685 * square)
        return (0.5 * wide * (1 + jnp.tanh(wide * fit))).astype(x.dtype)
    return (0.5 * wide * (1 + jax.lax.erf(wide * 0.5**0.5))).astype(x.dtype)
