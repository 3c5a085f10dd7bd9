"""A windowed RoFormer on a live signal: each frame passes through each layer once.

A layer along time keeps its last keys and values, and holds its queries back until the frames that
they look ahead to have come. A sink cannot see a whole chunk, since none exists. Instead its query
meets each frame as that arrives, and it keeps those results for one chunk's time. The sinks take
turns to pass through the layers beside the frames, so every step costs the same. Pooled sinks are
running means instead: each takes in the frames of its part of a chunk, in turn. Magnitudes are
taken relative to their mean over the last chunk's time.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxsep.attention.reference import allowed
from jaxsep.models.roformer.config import RoFormerConfig
from jaxsep.models.roformer.magnitudes import count_cells
from jaxsep.models.roformer.transformer import Attention, split_heads, take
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
    """The place in a chunk at which the sinks see its first frame."""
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
        return self.config.learned_sinks // max(self._riders, 1)

    def start(self) -> Kept:
        config = self.config
        assert not isinstance(config.bands, int)
        bands, heads, width = len(config.bands), config.heads, config.head_dim

        def zeros(*shape: int, dtype: Any = np.float32) -> np.ndarray:
            return np.zeros(shape, dtype)

        def layer(delay: int) -> Kept:
            # Keys and values go round a ring of whole steps, which spares moving them.
            ring = (1 + -(-(self._reach + delay) // self.frames)) * self.frames
            kept = {name: zeros(bands, heads, config.sinks + ring, width) for name in ("k", "v")}
            kept["q"], kept["present"] = zeros(bands, heads, delay, width), zeros(ring, dtype=bool)
            kept["at"], kept["phase"] = zeros(dtype=np.int32), zeros(width // 2)
            kept["gates"] = zeros(bands, delay, heads)
            for name in ("x", "earlier") if config.skip_connection else ("x",):
                kept[name] = zeros(bands, delay, config.dim, dtype=jnp.dtype(config.dtype))
            if config.pooled_sinks:
                kept["pools"] = zeros(bands, config.sinks, config.dim)
                kept["counts"], kept["frame"] = zeros(config.sinks), zeros(dtype=np.int32)
            elif config.sinks:
                for name in "sink_q", "sink_k":
                    kept[name] = zeros(bands, heads, config.sinks, width)
                kept["means"] = zeros(_SLOTS, bands, heads, config.sinks, width)
                kept["masses"] = zeros(_SLOTS, bands, heads, config.sinks, 1) + np.float32(_HIDDEN)
            return kept

        state = {
            "step": zeros(dtype=np.int32),
            "spectrum": zeros(config.channels, self.look_ahead, config.stft.bins, dtype="c8"),
            "layers": [layer(delay) for delay in self._delays],
        }
        if config.features == "magnitude":
            past = max(self._chunk - self.frames, 0)
            state["past"] = zeros(1, past, count_cells(config) + 1)
        return state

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
        x = model.embed(spectrum[None], functools.partial(_last_chunk, state, present))[:, 0]
        if config.learned_sinks:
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
        config, frames, sinks = self.config, self.frames, self.config.sinks
        tokens, learned = x.shape[1], config.learned_sinks
        if attention.means:
            x = jnp.concatenate([x, self._pooled(kept, x, present)], axis=1)
        x = attention.norm(x)
        gates = jax.nn.sigmoid(attention.gates(x[:, :tokens])).astype(jnp.float32)
        qkv = attention.qkv(x).astype(jnp.float32)
        q, k, v = (part.swapaxes(1, 2) for part in split_heads(qkv, config.heads))
        # Only differences of angle count, so the frames' angle is kept within one turn.
        angles = attention.angles(sinks + self._chunk + frames + 2 * self._reach)
        phase, kept["phase"] = kept["phase"], (kept["phase"] + angles[frames]) % (2 * np.pi)
        # Queries and keys turn together, and before the transpose: XLA vectorises that best.
        both = qkv.reshape(*x.shape[:2], -1, config.head_dim)[:, :frames, : 2 * config.heads]
        new = jnp.split(_turned(both, phase + angles[:frames, None]).swapaxes(1, 2), 2, axis=1)
        queries = _after_kept(kept, "q", new[0], axis=2)[:, :, :frames]
        seen, arrived, present = self._store(kept, new[1], v[:, :, :frames], present)
        turns = phase - angles[sinks + clock.position] + angles[:sinks]
        if attention.means:
            _write(kept, "k", _turned(k[:, :, frames:], turns), 0)
            _write(kept, "v", v[:, :, frames:], 0)
            seen = jnp.hstack([jnp.tile(kept["counts"] > 0, (frames, 1)), seen])
        elif learned:
            for name, part in ("sink_q", q), ("sink_k", k), ("v", v):
                _write(kept, name, part[:, :, frames:], clock.sink)
            _write(kept, "k", _turned(kept["sink_k"], turns), 0)
            queries = jnp.concatenate([_turned(kept["sink_q"], turns), queries], axis=2)
            # A sink meets each frame once, as that arrives, and the other sinks in `_recall`.
            of_sinks = jnp.pad(jnp.tile(arrived, (sinks, 1)), [(0, 0), (sinks, 0)])
            seen = jnp.vstack([of_sinks, jnp.pad(seen, [(0, 0), (sinks, 0)], constant_values=True)])
        scores = _product("bhid,bhjd->bhij", queries, kept["k"]) * config.head_dim**-0.5
        weights, mass = _softmax(jnp.where(seen, scores, _HIDDEN), axis=-1)
        y = _product("bhij,bhjd->bhid", weights, kept["v"])
        if learned:
            _remember(kept, y[:, :, :sinks], mass[:, :, :sinks], clock)
            y = jnp.concatenate([y[:, :, sinks:], self._recall(kept, scores, clock)], axis=2)
        y = y.swapaxes(1, 2) * self._held_back(kept, "gates", gates)[..., None]
        return attention.out(y.reshape(*y.shape[:2], -1).astype(x.dtype)), present

    def _pooled(self, kept: Kept, x: Tokens, present: Array) -> Tokens:
        """Moves each mean towards its new frames. It weighs as no more frames than a part has."""
        sinks, chunk = self.config.sinks, self._chunk
        parts = (kept["frame"] + np.arange(self.frames)) % chunk * sinks // chunk
        kept["frame"] = (kept["frame"] + self.frames) % chunk
        inside = ((parts == np.arange(sinks)[:, None]) & present).astype(jnp.float32)
        new = inside.sum(axis=1)
        kept["counts"] = jnp.minimum(kept["counts"] + new, jnp.maximum(new, chunk / sinks))
        change = _product("st,btd->bsd", inside, x.astype(jnp.float32))
        change -= new[:, None] * kept["pools"]
        kept["pools"] += change / jnp.maximum(kept["counts"], 1)[:, None]
        return kept["pools"].astype(x.dtype)

    def _store(self, kept: Kept, k: Heads, v: Heads, present: Array) -> tuple[Array, Array, Array]:
        """Puts new frames in the ring.

        It gives which of the ring each query sees, which are new, and which queries are present.
        """
        frames, delay, ring = self.frames, kept["q"].shape[2], len(kept["present"])
        at, kept["at"] = kept["at"], (kept["at"] + frames) % ring
        _write(kept, "k", k, self.config.sinks + at)
        _write(kept, "v", v, self.config.sinks + at)
        held = kept["present"] = jax.lax.dynamic_update_slice(kept["present"], present, [at])
        # Ages count back from the newest frame.
        newest, of_queries = at + frames - 1, delay + np.arange(frames)[::-1]
        of_keys = (newest - np.arange(ring)) % ring
        seen = allowed(of_queries[:, None], of_keys, window=2 * self._reach, sinks=0)
        return seen & held, (of_keys < frames) & held, held[(newest - of_queries) % ring]

    def _recall(self, kept: Kept, scores: Array, clock: _Clock) -> Heads:
        """What the sinks whose turn it is take from all sinks, and from the last chunk's frames."""

        def riders(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, clock.sink, self._riders, axis=-2)

        sinks = self.config.sinks
        masses = jnp.moveaxis(riders(kept["masses"])[..., 0], 0, -1)
        weights, _ = _softmax(jnp.concatenate([riders(scores)[..., :sinks], masses], -1), axis=-1)
        values = [*(kept["v"][:, :, i, None] for i in range(sinks)), *riders(kept["means"])]
        return sum((weights[..., i, None] * v for i, v in enumerate(values)), start=jnp.zeros(()))

    def _held_back(self, kept: Kept, name: str, x: Tokens) -> Tokens:
        """Delays the frames as the layer does its queries. The sinks after them pass at once."""
        late = _after_kept(kept, name, x[:, : self.frames], axis=1)[:, : self.frames]
        return jnp.concatenate([late, x[:, self.frames :]], axis=1)

    def _tick(self, state: Kept) -> _Clock:
        """Positions go round one chunk, so that none ever leaves the range seen in training."""
        per_slot = max(round(self._chunk / self.frames / _SLOTS), 1)
        step, cycle = state["step"], per_slot * _SLOTS
        state["step"] = (step + 1) % (cycle * max(self.warm_up, 1))
        first = self._reach + max(self._delays)  # The keys that are kept lie before it.
        room = max(self._chunk - first - self.frames, 0)
        return _Clock(
            position=first + step % cycle * room // (cycle - 1),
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
    def _delays(self) -> list[int]:
        """Each layer's share of the look-ahead."""
        layers = self.config.depth * self.config.time_depth
        return [(self.look_ahead + index) // layers for index in range(layers)]

    @property
    def _riders(self) -> int:
        """Sinks in a step: the fewest that give each two turns in a chunk."""
        sinks = self.config.learned_sinks
        shares = (n for n in range(1, sinks) if sinks % n == 0)
        return next((n for n in shares if n * self._chunk >= 2 * sinks * self.frames), sinks)


def _after_kept(kept: Kept, name: str, new: Array, axis: int) -> Array:
    """Puts what was kept before `new`, and keeps as much of the end for the next step."""
    joined = jnp.concatenate([kept[name], new], axis)
    kept[name] = jax.lax.slice_in_dim(joined, new.shape[axis], None, axis=axis)
    return joined


def _last_chunk(state: Kept, present: Array, new: Float[Array, "1 frames values"]) -> Array:
    return _after_kept(state, "past", new * present[:, None], axis=1)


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


def _write(kept: Kept, name: str, new: Heads, at: Array | int) -> None:
    kept[name] = jax.lax.dynamic_update_slice_in_dim(kept[name], new, at, axis=2)


def _turned(heads: Array, angles: Float[Array, "*axes half_head"]) -> Array:
    """The rotary embedding. XLA is slow to write the layer's form, a concatenation, into a ring."""
    cos, sin = jnp.cos(angles), jnp.sin(angles)
    a, b = jnp.split(heads.reshape(*heads.shape[:-1], 2, -1), 2, axis=-2)
    return (a * jnp.stack([cos, sin], -2) + b * jnp.stack([-sin, cos], -2)).reshape(heads.shape)
