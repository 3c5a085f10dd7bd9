"""Models and a driver that the tests of streams share."""

import functools
import itertools

import numpy as np

from jaxsep.separation.runner import Runner
from tests.helpers import tiny_roformer_config
from tests.models.tiny import random_model

RATE = 8000


@functools.cache
def runner_of(precision="float32", **changes):
    """One for each config, so that its programs compile once."""
    return Runner(random_model(tiny_roformer_config(**changes)), precision=precision)


def whole(runner, audio):
    return runner.one_pass(audio[None, None], 1)[0, 0]


def streamed(stream, audio, sizes=(1000,), stem="vocals"):
    """Also checks after every block that output trails input by no more than is stated."""
    parts, taken, given = [], 0, 0
    for size in itertools.cycle(sizes):
        if taken == audio.shape[-1]:
            return np.concatenate([*parts, stream.flush()[stem]], -1)
        parts.append(stream.push(audio[..., taken : taken + size])[stem])
        taken, given = min(taken + size, audio.shape[-1]), given + parts[-1].shape[-1]
        assert 0 <= taken - given <= stream.latency * stream.sample_rate + 1e-6
