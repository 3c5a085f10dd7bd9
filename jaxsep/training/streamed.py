"""Training for live use: a batch passes through the model as a stream would, with gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from einops import rearrange
from jaxtyping import Array

from jaxsep.arrays import Mixture, Stems
from jaxsep.errors import UserError
from jaxsep.models.base import Model, ModelConfig
from jaxsep.separation.stream.steps import Plan, Steps, plan_within
from jaxsep.separation.stream.stream import allowed_delay


def checked_plan(config: ModelConfig, latency: float) -> Plan:
    """The steps that a stream of this latency takes, at the model's own rate."""
    if config.look_ahead is None:
        raise UserError(
            "train.stream_latency needs a model that streams in steps, such as a RoFormer with a "
            "model.window. This one slides whole chunks, which it is trained on already."
        )
    try:
        delay = allowed_delay(latency, Steps.least_delay(config), config, config.sample_rate)
    except UserError as error:
        raise UserError(f"train.stream_latency: {error}") from None
    return plan_within(config, delay)


def as_streams(model: Model, mixture: Mixture, latency: float) -> Stems:
    """What a new stream gives for each example."""
    stft, plan = model.config.stft, checked_plan(model.config, latency)
    assert stft
    stepper, spectrum = model.stepper(*plan), stft(mixture)
    count, before = spectrum.shape[2], stepper.warm_up * plan.frames
    padding = before, plan.look_ahead + -(count + plan.look_ahead) % plan.frames
    present = jnp.pad(jnp.ones(count, bool), padding).reshape(-1, plan.frames)
    spectrum = jnp.pad(spectrum, [(0, 0), (0, 0), padding, (0, 0)])
    steps = rearrange(spectrum, "b c (step t) bin -> b step c t bin", t=plan.frames)

    @jax.vmap
    def stream(steps: Array) -> Array:
        def advance(state: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
            return stepper(model, state, *inputs)

        return jax.lax.scan(advance, stepper.start(), (steps, present))[1]

    stems = rearrange(stream(steps), "b step stem c t bin -> b stem c (step t) bin")
    first = before + plan.look_ahead
    return stft.inverse(stems[..., first : first + count, :], mixture.shape[-1])
