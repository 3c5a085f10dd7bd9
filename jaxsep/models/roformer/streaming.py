"""A windowed RoFormer on a live signal: each frame passes through each layer once.

A layer along time keeps its last keys and values, and holds its queries back until the frames that
they look ahead to have come. A sink cannot see a whole chunk, since none exists. Instead its query
meets each frame as that arrives, and it keeps those results for one chunk's time. The sinks take
turns to pass through the layers beside the frames, so every step costs the same.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxsep.attention.reference import allowed
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.transformer import Attention, rotate, split_heads, take
from jaxsep.runtime.precision import product_precision

Tokens = Float[Array, "bands tokens dim"]
Heads = Float[Array, "bands heads tokens head_dim"]
Kept = dict[str, Any]

_SLOTS = 4
"""The sinks forget the past in this many parts of a chunk."""
_HIDDEN = -1e30
"""The score of a key that is not seen. It is finite, because a query may see none."""


class _Clock(NamedTuple):
    """Where a step lies in the cycles of the sinks."""

    position: Int[Array, ""]
    """The place in a chunk that its oldest key is given."""
    slot: Int[Array, ""]
    opens_slot: Bool[Array, ""]
    sink: Int[Array, ""]
    """The first of the sinks whose turn it is."""


@dataclasses.dataclass(frozen=True)
class RoFormerStepper:
    """The `Stepper` of a RoFormer with a window."""

    config: RoFormerConfig
    frames: int
    look_ahead: int

    @property
    def warm_up(self) -> int:
        """Each sink has one turn, which gives it keys and values."""
        return self.config.sinks // max(self._riders, 1)

    def start(self) -> Kept:
        config = self.config
        assert not isinstance(config.bands, int)
        bands, heads, width = len(config.bands), config.heads, config.head_dim

        def zeros(*shape: int, dtype: Any = np.float32) -> np.ndarray:
            return np.zeros(shape, dtype)

        def layer(delay: int) -> Kept:
            past = self._reach + delay
            kept = {name: zeros(bands, heads, past, width) for name in ("k", "v")}
            kept["q"], kept["present"] = zeros(bands, heads, delay, width), zeros(past, dtype=bool)
            kept["gates"] = zeros(bands, delay, heads)
            for name in ("x", "earlier") if config.skip_connection else ("x",):
                kept[name] = zeros(bands, delay, config.dim, dtype=jnp.dtype(config.dtype))
            if config.sinks:
                kept["sinks"] = [zeros(bands, heads, config.sinks, width) for _ in "qkv"]
                kept["means"] = zeros(_SLOTS, bands, heads, config.sinks, width)
                kept["masses"] = zeros(_SLOTS, bands, heads, config.sinks, 1) + np.float32(_HIDDEN)
            return kept

        return {
            "step": zeros(dtype=np.int32),
            "spectrum": zeros(config.channels, self.look_ahead, config.stft.bins, dtype="c8"),
            "layers": [layer(delay) for delay in self._delays],
        }

    def __call__(
        self,
        model: Any,
        state: Kept,
        spectrum: Complex[Array, "channels frames bins"],
        present: Bool[Array, " frames"],
    ) -> tuple[Kept, Complex[Array, "stems channels frames bins"]]:
        config, frames = self.config, self.frames
        state = jax.tree.map(lambda array: array, state)  # A copy, to be changed in place.
        clock, layers = self._tick(state), iter(state["layers"])
        x = model.embed(spectrum[None])[:, 0]
        if config.sinks:
            riders = jax.lax.dynamic_slice_in_dim(model.sink_tokens[...], clock.sink, self._riders)
            x = jnp.concatenate([x, riders.swapaxes(0, 1).astype(x.dtype)], axis=1)
        earlier = jnp.zeros_like(x) if config.skip_connection else None
        for block in range(config.depth):
            time, frequency = take((model.blocks.time, model.blocks.frequency), block)
            x = x if earlier is None else x + earlier
            for index in range(config.time_depth):
                attention, feed_forward = take((time.attention, time.feed_forward), index)
                kept = next(layers)
                y, present = self._attend(attention, kept, x, present, clock)
                x = self._held_back(kept, "x", x) + y
                x += feed_forward(x, None)
                earlier = None if earlier is None else self._held_back(kept, "earlier", earlier)
            x, _ = frequency(x if time.norm is None else time.norm(x), None, axis=0)
            earlier = None if earlier is None else earlier + x
        x = x[:, None, :frames]
        mask = model.mask(x if model.final_norm is None else model.final_norm(x), unroll=True)
        spectrum = _after_kept(state, "spectrum", spectrum, axis=1)[None, :, :frames]
        return state, model.masked(spectrum, mask)[0]

    def _attend(
        self, attention: Attention, kept: Kept, x: Tokens, present: Array, clock: _Clock
    ) -> tuple[Tokens, Array]:
        """Attention's output for the frames whose look-ahead has come, and which are present."""
        config, frames, reach, sinks = self.config, self.frames, self._reach, self.config.sinks
        x = attention.norm(x)
        gates = jax.nn.sigmoid(attention.gates(x)).astype(jnp.float32)
        new = [part.swapaxes(1, 2) for part in split_heads(attention.qkv(x), config.heads)]
        q, k, v = (
            _after_kept(kept, name, part[:, :, :frames].astype(jnp.float32), axis=2)
            for name, part in zip("qkv", new, strict=True)
        )
        present = _after_kept(kept, "present", present, axis=0)
        keys, now = np.arange(len(present)), slice(reach, reach + frames)
        angles = attention.angles(sinks + len(keys) + self._last_position)
        table = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
        turns = jax.lax.dynamic_slice_in_dim(table, sinks + clock.position, len(keys), axis=1)
        q, k = rotate(q[:, :, :frames], *turns[:, now]), rotate(k, *turns)
        seen = allowed(keys[now, None], keys, window=2 * reach, sinks=0) & present
        if sinks:
            turns = jax.lax.dynamic_slice_in_dim(table, clock.sink, self._riders, axis=1)
            own = [part[:, :, frames:].astype(jnp.float32) for part in new]
            own[:2] = [rotate(part, *turns) for part in own[:2]]
            kept["sinks"] = [
                jax.lax.dynamic_update_slice_in_dim(old, part, clock.sink, axis=2)
                for old, part in zip(kept["sinks"], own, strict=True)
            ]
            q, k, v = (jnp.concatenate(p, 2) for p in zip(kept["sinks"], (q, k, v), strict=True))
            # A sink meets each frame once, as that arrives.
            arrived = jnp.tile(present & (keys >= len(keys) - frames), (sinks, 1))
            seen = jnp.block(
                [[np.zeros((sinks, sinks), bool), arrived], [np.ones((frames, sinks), bool), seen]]
            )
        scores = _product("bhid,bhjd->bhij", q, k) * config.head_dim**-0.5
        weights, mass = _softmax(jnp.where(seen, scores, _HIDDEN), axis=-1)
        y = _product("bhij,bhjd->bhid", weights, v)
        if sinks:
            _remember(kept, y[:, :, :sinks], mass[:, :, :sinks], clock)
            y = jnp.concatenate([y[:, :, sinks:], self._recall(kept, scores, clock)], axis=2)
        y = y.swapaxes(1, 2) * self._held_back(kept, "gates", gates)[..., None]
        return attention.out(y.reshape(*x.shape[:2], -1).astype(x.dtype)), present[now]

    def _recall(self, kept: Kept, scores: Array, clock: _Clock) -> Heads:
        """What the sinks whose turn it is take from all sinks, and from the last chunk's frames."""

        def riders(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, clock.sink, self._riders, axis=-2)

        sinks = self.config.sinks
        masses = jnp.moveaxis(riders(kept["masses"])[..., 0], 0, -1)
        weights, _ = _softmax(jnp.concatenate([riders(scores)[..., :sinks], masses], -1), axis=-1)
        values = [kept["sinks"][2][:, :, i, None] for i in range(sinks)]
        values += list(riders(kept["means"]))
        return sum(weights[..., i, None] * value for i, value in enumerate(values))  # type: ignore[return-value]

    def _held_back(self, kept: Kept, name: str, x: Tokens) -> Tokens:
        """Delays the frames as the layer does its queries. The sinks after them pass at once."""
        late = _after_kept(kept, name, x[:, : self.frames], axis=1)[:, : self.frames]
        return jnp.concatenate([late, x[:, self.frames :]], axis=1)

    def _tick(self, state: Kept) -> _Clock:
        """Positions go round one chunk, so that none ever leaves the range seen in training."""
        per_slot = max(round(self._chunk / self.frames / _SLOTS), 1)
        step, cycle = state["step"], per_slot * _SLOTS
        state["step"] = (step + 1) % (cycle * max(self.warm_up, 1))
        return _Clock(
            position=step % cycle * self._last_position // (cycle - 1),
            slot=step % cycle // per_slot,
            opens_slot=step % per_slot == 0,
            sink=step % max(self.warm_up, 1) * self._riders,
        )

    @property
    def _reach(self) -> int:
        return (self.config.window or 0) // 2

    @property
    def _chunk(self) -> int:
        return self.config.stft.frames(self.config.chunk_size)

    @property
    def _last_position(self) -> int:
        room = self._chunk - self._reach - max(self._delays) - self.frames
        return max(room, 0) if self.config.sinks else 0

    @property
    def _delays(self) -> list[int]:
        """Each layer's share of the look-ahead."""
        layers = self.config.depth * self.config.time_depth
        return [(self.look_ahead + index) // layers for index in range(layers)]

    @property
    def _riders(self) -> int:
        """Sinks in a step: the fewest that give each two turns in a chunk."""
        sinks = self.config.sinks
        shares = (n for n in range(1, sinks) if sinks % n == 0)
        return next((n for n in shares if n * self._chunk >= 2 * sinks * self.frames), sinks)


def _after_kept(kept: Kept, name: str, new: Array, axis: int) -> Array:
    """Puts what was kept before `new`, and keeps as much of the end for the next step."""
    joined = jnp.concatenate([kept[name], new], axis)
    kept[name] = jax.lax.slice_in_dim(joined, new.shape[axis], None, axis=axis)
    return joined


def _remember(kept: Kept, mean: Heads, mass: Array, clock: _Clock) -> None:
    """Adds a step's part of the sinks' softmax to the present slot, which is emptied first if new.

    A part is its weighted mean of the values, and its mass: the log of its sum of exponentials.
    """
    old_mean = jnp.where(clock.opens_slot, 0, kept["means"][clock.slot])
    old_mass = jnp.where(clock.opens_slot, _HIDDEN, kept["masses"][clock.slot])
    (old, new), (total,) = _softmax(jnp.stack([old_mass, mass]), axis=0)
    for name, value in ("means", old * old_mean + new * mean), ("masses", total):
        kept[name] = jax.lax.dynamic_update_index_in_dim(kept[name], value, clock.slot, 0)


def _softmax(scores: Array, axis: int) -> tuple[Array, Array]:
    """The weights, and their mass."""
    peak = scores.max(axis, keepdims=True)
    weights = jnp.exp(scores - peak)
    total = weights.sum(axis, keepdims=True)
    return weights / total, peak + jnp.log(total)


def _product(pattern: str, a: Array, b: Array) -> Array:
    return jnp.einsum(pattern, a, b, precision=product_precision(a.dtype))
