"""Everything that a run carries from step to step: arrays on the devices, counts on the host.

Random keys, the position in the data and the schedule are functions of the seed and the step, so
they need no state of their own.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsep.arrays import Arrays
from jaxsep.checkpoints import runs
from jaxsep.models.base import DEVICE_AXIS
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of
from jaxsep.training.config import Config
from jaxsep.training.optimizer import make_optimizer, trained_names


class State(NamedTuple):
    weights: Arrays
    """Every array of the model, trained or not."""
    optimizer: Any
    average: Arrays
    """The moving average of the trained weights. Empty unless `train.ema_decay` is set."""


@dataclasses.dataclass
class Progress:
    step: int = 0
    stage: int = 0
    skipped: int = 0
    skipped_in_a_row: int = 0
    best_step: int | None = None
    best_score: float | None = None
    """The best in this stage. Only the last stage has a `best_step`."""
    validations_without_gain: int = 0
    plateaus: int = 0
    data_fingerprint: str = ""
    teacher_checksum: int | None = None
    unlogged_steps: int = 0
    unlogged_sums: dict[str, float] = dataclasses.field(default_factory=dict)

    def count_step(self, values: Mapping[str, float] | None) -> None:
        """`values` are None for a step that was skipped."""
        self.step += 1
        if values is None:
            self.skipped += 1
            self.skipped_in_a_row += 1
            return
        self.skipped_in_a_row = 0
        self.unlogged_steps += 1
        for name, value in values.items():
            self.unlogged_sums[name] = self.unlogged_sums.get(name, 0.0) + value

    def take_means(self) -> dict[str, float]:
        """The means since the last call, over the steps that were not skipped."""
        means = {name: x / self.unlogged_steps for name, x in sorted(self.unlogged_sums.items())}
        self.unlogged_steps, self.unlogged_sums = 0, {}
        return means

    def count_score(self, score: float, patience: int, *, may_be_best: bool) -> None:
        if self.best_score is None or score > self.best_score:
            self.best_score, self.validations_without_gain = score, 0
            self.best_step = self.step if may_be_best else None
            return
        self.validations_without_gain += 1
        if self.validations_without_gain >= patience:
            self.plateaus, self.validations_without_gain = self.plateaus + 1, 0

    def enter(self, stage: int) -> None:
        """A new stage trains other weights on another loss, so it forgets the scores so far."""
        self.stage, self.best_step, self.best_score = stage, None, None
        self.validations_without_gain = self.plateaus = 0
        self.take_means()


def replicate(tree: Any, *, copy: bool = False) -> Any:
    """Puts arrays on each of this host's devices, as the pmapped steps take and return them."""
    # While it spreads an array over several devices, JAX keeps its buffer despite `may_alias`.
    tree = jax.device_put(tree, _everywhere())
    return jax.device_put(tree, _everywhere(), may_alias=False) if copy else tree


def _everywhere() -> NamedSharding:
    return NamedSharding(Mesh(jax.local_devices(), (DEVICE_AXIS,)), PartitionSpec())


def abstract_state(config: Config, weights: Arrays, stage: int) -> State:
    """The shapes of the state."""
    in_stage = {name: weights[name] for name in trained_names(config, stage)}
    averaged = [] if config.train.ema_decay is None else trained_names(config)
    optimizer = jax.eval_shape(make_optimizer(config.train).init, in_stage)
    return State(weights, optimizer, {name: weights[name] for name in averaged})


def initial_state(config: Config, weights: Arrays) -> State:
    """Takes over `weights`, which the first step then donates."""
    state = abstract_state(config, replicate(weights), stage=0)
    state = state._replace(average=replicate(state.average, copy=True))
    return with_new_optimizer(config, state, stage=0)


def with_new_optimizer(config: Config, state: State, stage: int) -> State:
    trained = {name: state.weights[name] for name in trained_names(config, stage)}
    fresh = jax.jit(make_optimizer(config.train).init, out_shardings=_everywhere())(trained)
    return state._replace(optimizer=fresh)


def save_state(writer: runs.CheckpointWriter, state: State, progress: Progress) -> None:
    items = {name: _flat(item) for name, item in state._asdict().items() if item}
    writer.save(progress.step, items, dataclasses.asdict(progress))


def restore_state(config: Config, path: runs.PathLike, progress: Progress) -> State:
    def restore(name: str, like: Any) -> Any:
        stored = runs.read_arrays(path, progress.step, name) if like else {}
        leaves = [replicate(stored.pop(key), copy=True) for key in _flat(like)]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    like = abstract_state(config, arrays_of(abstract_model(config.model)), progress.stage)
    state = State(*(restore(name, item) for name, item in like._asdict().items()))
    # A version 1 run may hold zeros for an optimiser that has yet to take a step.
    if not any(np.asarray(leaf).any() for leaf in jax.tree.leaves(state.optimizer)):
        return with_new_optimizer(config, state, progress.stage)
    return state


def _flat(tree: Any) -> Mapping[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
