"""Which blocks of rows and lanes the TPU kernels fetch at each step of their grid."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxsep.attention.pallas.passes import Pass, round_up
from jaxsep.runtime.platform import TPU_LANES as LANES
from jaxsep.runtime.platform import TPU_SUBLANES as SUBLANES

MAX_BLOCK_LANES = 512
MAX_BLOCK_HEADS = 16


@dataclasses.dataclass(frozen=True)
class Piece:
    """A block of `rows` rows, of which those at positions `first` to `stop` count.

    `index` maps the grid's tile and step to the block's number, which may lie outside the array.
    """

    rows: int
    index: Callable[[Any, Any], Any]
    first: int
    stop: int


@dataclasses.dataclass(frozen=True)
class Tiling:
    """At each of `steps` steps, the rows of `own` visit the rows of all `pieces` together."""

    task: Pass
    own: Piece
    pieces: tuple[Piece, ...]
    steps: int

    @classmethod
    def choose(cls, task: Pass) -> "Tiling":
        halo, sink_rows = round_up(task.reach, SUBLANES), round_up(task.sinks, SUBLANES)
        if not task.visits_all and 2 * halo + sink_rows <= LANES // 2:
            return _with_halos(task, halo, sink_rows)
        return _in_steps(task)

    @property
    def tiles(self) -> int:
        return -(-self.task.rows // self.own.rows)

    @property
    def visited(self) -> int:
        return sum(piece.rows for piece in self.pieces)


def _with_halos(task: Pass, halo: int, sink_rows: int) -> Tiling:
    """A narrow window: the tile, a halo to each side and the sinks share one row of 128 lanes."""
    unit = halo or SUBLANES
    halos = (LANES - 2 * halo - sink_rows) // unit
    own = Piece(halos * unit, lambda tile, _: tile, task.sinks, task.length)
    before = Piece(halo, lambda tile, _: tile * halos - 1, task.sinks, task.length)
    after = Piece(halo, lambda tile, _: (tile + 1) * halos, task.sinks, task.length)
    sinks = Piece(sink_rows, lambda *_: 0, 0, task.sinks)
    return Tiling(task, own, tuple(p for p in (own, before, after, sinks) if p.rows), steps=1)


def _in_steps(task: Pass) -> Tiling:
    """One block a step: those that hold sinks, then those that the window reaches."""
    own = Piece(min(LANES, round_up(task.rows, SUBLANES)), lambda tile, _: tile, 0, task.length)
    rows = 2 * LANES if task.visits_all and task.length > LANES else LANES
    blocks, sink_blocks, side = (-(-n // rows) for n in (task.length, task.sinks, task.reach))
    steps = min(blocks, sink_blocks + 2 * side + 1)

    def index(tile: Any, step: Any) -> Any:
        skipped = jnp.clip(tile - side - sink_blocks, 0, blocks - steps)
        return step + jnp.where(step < sink_blocks, 0, skipped)

    return Tiling(task, own, (Piece(rows, index, 0, task.length),), steps)


def head_grouping(heads: int, head_dim: int) -> tuple[int, int]:
    """How many heads lie side by side in a block, and how many lanes each takes.

    A block must span whole rows of 128 lanes or the whole array. Only where no group of heads
    does is each head padded.
    """
    for group in range(min(heads, MAX_BLOCK_HEADS, MAX_BLOCK_LANES // head_dim), 0, -1):
        if heads % group == 0 and (group == heads or group * head_dim % LANES == 0):
            return group, head_dim
    return head_grouping(heads, LANES)
