"""One training step on all devices: gradients, their mean over devices, and the update."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from jaxsep.arrays import Arrays
from jaxsep.errors import UserError
from jaxsep.models.base import DEVICE_AXIS, ModelConfig
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.runtime.platform import TPU_LANES, current_platform
from jaxsep.runtime.precision import rounding_to
from jaxsep.training import distillation, objective, precision, streamed
from jaxsep.training.config import Config, TrainConfig
from jaxsep.training.optimizer import is_frozen, make_optimizer, trained_names
from jaxsep.training.state import State, abstract_state


class Controls(NamedTuple):
    """What the host tells each device."""

    done: Any
    """How many steps came before."""
    learning_rate: Any
    stop: Any
    """Whether this host was asked to stop."""


class Report(NamedTuple):
    """What every host is told back."""

    values: dict[str, Any]
    """The loss, its terms and the gradient's norm."""
    finite: Any
    stop: Any
    """Whether any host was asked to stop."""


def batch_layout(train: TrainConfig, devices: int) -> tuple[int, int]:
    """How many passes a device makes in a step, and how many examples are in each."""
    share, rest = divmod(train.batch_size or train.batch_per_device * devices, devices)
    if rest:
        raise UserError(
            f"train.batch_size {train.batch_size} does not divide among {devices} devices. "
            f"Make it a multiple of {devices}, or use fewer devices."
        )
    most = min(train.micro_batch_size or share, share)
    size = max(size for size in range(1, most + 1) if share % size == 0)
    return share // size, size


def make_step(
    config: Config,
    teacher: ModelConfig | None = None,
    stage: int = 0,
    devices: Sequence[Any] | None = None,
) -> Any:
    """The pmapped `(state, teacher's arrays, batch, controls) -> (state, report)`.

    The batch and the controls have a leading axis of local devices. The rest is the same on every
    device, and has none. The state is donated.
    """
    config = precision.settled(config, (devices or jax.local_devices())[0])
    config, rounding = precision.for_step(config)
    if teacher is not None:
        teacher = distillation.teacher_config(teacher, config.model)

    def train_step(*arguments: Any) -> tuple[State, Report]:
        with rounding_to(rounding):
            return _train_step(config, teacher, stage, *arguments)

    return jax.pmap(
        train_step,
        DEVICE_AXIS,
        in_axes=(None, None, 0, 0),
        out_axes=None,
        donate_argnums=0,
        devices=devices,
    )


def lower_step(
    config: Config, teacher: ModelConfig | None, devices: Sequence[Any], stage: int = 0
) -> jax.stages.Lowered:
    """Lowers the step from shapes alone, for devices that need not be attached."""
    model, count = config.model, len(devices)
    passes, size = batch_layout(config.train, count)

    def audio(*stems: int) -> jax.ShapeDtypeStruct:
        shape = count, passes * size, *stems, model.channels, model.chunk_size
        return jax.ShapeDtypeStruct(shape, jnp.float32)

    batch = {"mixture": audio(), "targets": audio(len(model.stems))}
    if model.uses_references:
        batch["references"] = batch["targets"]
    return make_step(config, teacher, stage, devices).lower(
        abstract_state(config, arrays_of(abstract_model(model)), stage),
        {} if teacher is None else arrays_of(abstract_model(teacher)),
        batch,
        Controls(*(jax.ShapeDtypeStruct((count,), t) for t in (jnp.int32, jnp.float32, bool))),
    )


def _train_step(
    config: Config,
    teacher: ModelConfig | None,
    stage: int,
    state: State,
    teacher_arrays: Arrays,
    batch: Arrays,
    controls: Controls,
) -> tuple[State, Report]:
    trained = {name: state.weights[name] for name in trained_names(config, stage)}
    others = {name: array for name, array in state.weights.items() if name not in trained}
    passes, size = batch_layout(config.train, jax.lax.axis_size(DEVICE_AXIS))
    step_key = jax.random.fold_in(jax.random.key(config.train.seed), controls.done)

    def one_pass(others: Arrays, index: Any) -> tuple[Arrays, Arrays, Arrays]:
        part = {n: jax.lax.dynamic_slice_in_dim(x, index * size, size) for n, x in batch.items()}
        if teacher is not None:
            model = model_from_arrays(teacher, teacher_arrays)
            part["mask"] = distillation.teacher_mask(model, part["mixture"], config.model)
        # The key follows the pass's place in the global batch, not the device that it lands on.
        key = jax.random.fold_in(step_key, jax.lax.axis_index(DEVICE_AXIS) * passes + index)
        loss = functools.partial(_loss, config, stage)
        grads, (values, others) = jax.grad(loss, has_aux=True)(trained, others, part, key)
        return others, grads, values

    others, grads, values = _accumulate(one_pass, trained, others, passes)
    return _apply(config.train, state, others, grads, values, controls)


def _apply(
    train: TrainConfig,
    before: State,
    others: Arrays,
    grads: Arrays,
    values: Arrays,
    controls: Controls,
) -> tuple[State, Report]:
    """Updates the state from all devices' gradients, unless they are not finite."""
    state = before
    if current_platform() == "tpu" and not train.muon:  # Muon needs the matrices' shapes.
        state, others, grads = jax.tree.map(_to_rows, (state, others, grads))
    grads, values = jax.lax.pmean((grads, values), DEVICE_AXIS)
    values["grad_norm"] = optax.tree.norm(grads)
    finite = jnp.isfinite(values["loss"]) & jnp.isfinite(values["grad_norm"])

    trained = {name: state.weights[name] for name in grads}
    trained, optimizer = _update(train, trained, state.optimizer, grads, controls)
    weights = others | trained
    average = _average(train, state.average, weights, controls.done)
    state = optax.tree.where(finite, State(weights, optimizer, average), state)
    stop = jax.lax.psum(controls.stop.astype(int), DEVICE_AXIS) > 0
    return jax.tree.map(_from_rows, state, before), Report(values, finite, stop)


def _to_rows(x: Array) -> Array:
    """A thin array as rows of one vector's width, in the order in which a TPU stores it.

    An array of shape (n, 2, m) fills a quarter of each register, and so takes four times the
    instructions. The barrier keeps the compiler from undoing this.
    """
    if x.ndim != 3 or x.shape[1] != 2 or x.shape[2] % TPU_LANES:
        return x
    rows = x.reshape(len(x), 2, -1, TPU_LANES).swapaxes(1, 2).reshape(-1, TPU_LANES)
    return jax.lax.optimization_barrier(rows)


def _from_rows(rows: Array, like: Array) -> Array:
    if rows.shape == like.shape:
        return rows
    rows = jax.lax.optimization_barrier(rows)
    return rows.reshape(len(like), -1, 2, TPU_LANES).swapaxes(1, 2).reshape(like.shape)


def _loss(
    config: Config, stage: int, trained: Arrays, others: Arrays, batch: Arrays, key: PRNGKeyArray
) -> tuple[Array, tuple[Arrays, Arrays]]:
    """The loss; then it and its terms by name, and `others` with batch statistics updated."""
    model, targets = model_from_arrays(config.model, others | trained), batch["targets"]
    estimate = model(batch["mixture"], key=key, references=batch.get("references"))
    terms = objective.audio_terms(estimate.stems, targets, config.train.loss, config.model)
    if "mask" in batch and estimate.mask is not None:
        terms |= objective.mask_terms(estimate.mask, batch["mask"], config.train.loss)
    if latency := config.train.stream_latency:
        live = streamed.as_streams(model, batch["mixture"], latency)
        of_live = objective.audio_terms(live, targets, config.train.loss, config.model)
        terms |= {f"stream_{name}": x for name, x in of_live.items()}
    terms |= model.own_losses(estimate, targets, stage)
    if not terms:
        raise UserError("train.loss: every weight is 0, and the model has no loss of its own.")
    loss = sum(terms.values(), start=jnp.zeros(()))
    after, freeze = arrays_of(model), config.train.freeze
    others = {name: x if is_frozen(name, freeze) else after[name] for name, x in others.items()}
    return loss, ({"loss": loss} | {f"loss/{name}": x for name, x in terms.items()}, others)


def _accumulate(
    one_pass: Any, trained: Arrays, others: Arrays, passes: int
) -> tuple[Arrays, Arrays, Arrays]:
    """Averages gradients and values over the passes. A single one needs no buffer for the sum."""
    if passes == 1:
        return one_pass(others, 0)

    def add(carry: tuple[Arrays, Arrays], index: Array) -> tuple[tuple[Arrays, Arrays], Arrays]:
        others, grads, values = one_pass(carry[0], index)
        return (others, optax.tree.add_scale(carry[1], 1 / passes, grads)), values

    start = others, optax.tree.zeros_like(trained)
    (others, grads), values = jax.lax.scan(add, start, jnp.arange(passes))
    return others, grads, jax.tree.map(jnp.mean, values)


def _update(
    train: TrainConfig, trained: Arrays, optimizer: Any, grads: Any, controls: Controls
) -> tuple[Arrays, Any]:
    if train.clip_norm is not None:
        grads, _ = optax.clip_by_global_norm(train.clip_norm).update(grads, optax.EmptyState())
    ascent, optimizer = make_optimizer(train).update(grads, optimizer, trained)
    return optax.tree.add_scale(trained, -controls.learning_rate, ascent), optimizer


def _average(train: TrainConfig, average: Arrays, weights: Arrays, done: Array) -> Arrays:
    if train.ema_decay is None:
        return average
    # The decay starts low, so that the average soon forgets the first weights.
    decay = jnp.minimum(train.ema_decay, (1 + done) / (10 + done))
    return {name: x + (1 - decay) * (weights[name] - x) for name, x in average.items()}
