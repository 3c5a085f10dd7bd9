"""What every shipped config must do, at a size that runs in seconds.

Run as a program, this file prints the first step's figures for the two-device test.
"""

import functools
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

from jaxsep.checkpoints.exported import save_model
from jaxsep.checkpoints.load import load_model
from jaxsep.models.registry import create_model, model_class
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.separation.runner import Runner
from jaxsep.settings import override
from jaxsep.training.config_files import load_config
from jaxsep.training.state import initial_state, with_new_optimizer
from jaxsep.training.step import Controls, make_step
from tests.helpers import ROOT, noise, snr
from tests.models.loops import randomised

STFT = {"n_fft": 64, "hop": 32}
ROFORMER = STFT | {
    "bands": ((0, 12), (8, 20), (20, 33)),
    "dim": 16,
    "depth": 1,
    "heads": 2,
    "head_dim": 8,
    "mask_expansion": 2,
    "attention_dropout": 0,
    "feed_forward_dropout": 0,
    "remat": False,
}
# Chance is turned off, since each device draws its own.
SHRUNK = {
    "wsa": ROFORMER | {"window": 4, "sinks": 2},
    "mel_roformer": ROFORMER,
    "bs_roformer": ROFORMER | {"bands": ((0, 16), (16, 33))},
    "small": ROFORMER | {"bands": ((0, 8), (8, 16), (16, 33))},
    "stripe_transformer": STFT
    | {
        "bins": 32,
        "encoder_widths": (8,),
        "stage_widths": (16,),
        "stage_heads": (2,),
        "stage_blocks": (1,),
        "remat": False,
    },
    "sa_shn": STFT | {"stacks": 2, "levels": 1, "width": 16},
    "adtdcn": {
        "filters": 32,
        "encoder_layers": 2,
        "embedding_dim": 8,
        "extractor_blocks": 1,
        "stored_share": 0,
        "fusions": 2,
        "tcn_layers": 2,
        "bottleneck_dim": 16,
        "hidden_dim": 16,
        "remat": False,
    },
    "mdm_fusion": STFT | {"lstm_layers": 1, "lstm_dim": 16, "head_dim": 4, "hidden_dim": 32},
}
CHUNK, ODD_LENGTH = 15 * 32, 333

every_config = pytest.mark.parametrize("name", SHRUNK)
run = jax.jit(lambda model, mixture: (model(mixture).stems, model.attention_maps(mixture)))
separate = jax.jit(lambda model, mixture: model(mixture).stems)


@functools.cache
def shrunk(name):
    changes = {f"model.{field}": value for field, value in SHRUNK[name].items()} | {
        "model.chunk_size": CHUNK,
        "train.batch_size": 2,
        "train.micro_batch_size": None,
        "train.loss.stft_windows": (64,),
        "train.loss.stft_hop": 32,
    }
    return override(load_config(name), changes)


@functools.cache
def some_model(name):
    config = shrunk(name).model
    return randomised(model_class(config.architecture), config)


@functools.cache
def fresh_model(name):
    return create_model(shrunk(name).model)


@functools.cache
def step_of(name, stage):
    return make_step(shrunk(name), stage=stage)


def stages_of(name):
    return range(max(len(shrunk(name).model.stages), 1))


def some_audio(name, samples=ODD_LENGTH):
    return noise(2, shrunk(name).model.channels, samples)


def clips(name, samples=CHUNK):
    """Two clips in which each stem is a swelling tone of its own. A lone stem has a rival."""
    config, time = shrunk(name).model, np.arange(samples)
    count = max(len(config.stems), 2)
    pitch = 0.3 + 2 * np.arange(count)[:, None, None] / count
    phase = np.random.default_rng(0).uniform(0, 6, (2, count, config.channels, 1))
    sources = 0.1 * np.sin(pitch * time + phase) * (1.5 + np.sin(time / 50 + 3 * phase))
    sources = (sources + 0.01 * noise(*sources.shape)).astype(np.float32)
    batch = {"mixture": sources.sum(axis=1), "targets": sources[:, : len(config.stems)]}
    if config.uses_references:
        # The first clip has none, and so trains the model to separate blind.
        batch["references"] = np.stack([0 * batch["targets"][0], batch["targets"][0]])
    return batch


def train(name, model, batch, steps):
    """Takes `steps` steps in each stage. Gives the weights, and each step's report."""
    config, devices, reports = shrunk(name), jax.local_device_count(), []
    state = initial_state(config, jax.tree.map(np.array, arrays_of(model)))
    batch = {part: x.reshape(devices, -1, *x.shape[1:]) for part, x in batch.items()}
    for stage in stages_of(name):
        state = with_new_optimizer(config, state, stage)
        for done in range(steps):
            controls = np.int32(done), np.float32(0.01 * (1 - done / steps)), False
            controls = Controls(*(np.full(devices, value) for value in controls))
            state, report = step_of(name, stage)(state, {}, batch, controls)
            reports.append(jax.device_get(report))
    return jax.device_get(state.weights), reports


def first_steps(name):
    _, reports = train(name, some_model(name), clips(name), steps=1)
    return [{term: float(value) for term, value in report.values.items()} for report in reports]


def test_no_config_is_left_out():
    # finetune.py has no model of its own.
    assert {path.stem for path in (ROOT / "configs").glob("[!_]*.py")} == {*SHRUNK, "finetune"}


@pytest.mark.parametrize("name", [name for name in SHRUNK if name != "small"])
def test_the_laptop_variant_is_mono_and_tests_on_unseen_singers(name):
    config = load_config(f"{name}:mir1k")
    assert (config.model.channels, config.data.mir1k_split) == (1, "singers")
    assert "vocals" in config.model.stems


@every_config
def test_an_odd_length_is_kept_and_examples_do_not_affect_each_other(name):
    model, mixture = some_model(name), some_audio(name)
    stems = np.asarray(run(model, mixture)[0])
    assert stems.shape == (2, len(model.config.stems), *mixture.shape[1:])
    assert np.isfinite(stems).all() and stems[0].any()
    mixture[1] *= 10
    assert snr(stems[0], np.asarray(run(model, mixture)[0])[0]) > 100


@pytest.mark.slow
@every_config
def test_one_sample_is_separated(name):
    stems = np.asarray(separate(some_model(name), some_audio(name, samples=1)))
    assert stems.shape[-1] == 1
    assert np.isfinite(stems).all()


@every_config
def test_silence_stays_silent(name):
    stems, maps = run(some_model(name), 0 * some_audio(name))
    assert np.abs(stems).max() < 1e-6
    assert all(np.isfinite(weights).all() for weights in maps.values())


@every_config
def test_a_saved_model_separates_the_same(name, tmp_path):
    model, mixture = some_model(name), some_audio(name)
    save_model(tmp_path / "model.safetensors", model)
    loaded = load_model(tmp_path / "model.safetensors")
    assert loaded.config == model.config
    np.testing.assert_array_equal(run(loaded, mixture)[0], run(model, mixture)[0])


@every_config
def test_attention_maps_are_weights_that_follow_the_input(name):
    model = some_model(name)
    _, maps = jax.device_get(run(model, some_audio(name)))
    _, others = jax.device_get(run(model, clips(name, ODD_LENGTH)["mixture"]))
    assert maps
    for title, weights in maps.items():
        assert weights.ndim == 2, title
        assert 0 <= weights.min() < weights.max() <= 1, title
        assert not np.array_equal(weights, others[title]), title


@pytest.mark.slow
@every_config
def test_training_on_silence_is_finite(name):
    silence = {part: 0 * audio for part, audio in clips(name).items()}
    weights, reports = train(name, fresh_model(name), silence, steps=2)
    assert all(report.finite for report in reports)
    assert all(np.isfinite(array).all() for array in weights.values())


@pytest.mark.slow
@every_config
def test_a_clip_is_overfitted(name):
    model, batch = fresh_model(name), clips(name)
    weights, _ = train(name, model, batch, steps=200)
    stems = np.asarray(separate(model_from_arrays(model.config, weights), batch["mixture"]))
    scores = [snr(*pair) for pair in zip(batch["targets"][0], stems[0], strict=True)]
    assert min(scores) > 12


@pytest.fixture(scope="module")
def on_two_devices():
    flags = {"JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", "tests.models.test_every_config"]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | flags, text=True)
    return json.loads(output)


@pytest.mark.slow
@every_config
def test_two_devices_find_the_loss_and_gradient_of_one(name, on_two_devices):
    assert on_two_devices[name] == [pytest.approx(step, rel=2e-3) for step in first_steps(name)]


@pytest.mark.slow
@every_config
def test_forward_mode_agrees_with_reverse_mode(name):
    graph, weights, rest = nnx.split(some_model(name), nnx.Param, ...)
    mixture, direction = some_audio(name), jax.tree.map(lambda x: noise(*x.shape), weights)

    def energy(weights):
        return jnp.mean(nnx.merge(graph, weights, rest)(mixture).stems ** 2)

    @jax.jit
    def both(weights):
        along = optax.tree.vdot(jax.grad(energy)(weights), direction)
        return jax.jvp(energy, [weights], [direction])[1], along

    forward, reverse = map(float, both(weights))
    assert reverse != 0 and forward == pytest.approx(reverse, rel=1e-3)


@pytest.mark.slow
@every_config
@pytest.mark.parametrize("precision", ["bfloat16", "int8"])
def test_every_architecture_separates_in_a_narrow_type(name, precision):
    model, audio = fresh_model(name), some_audio(name)
    stems = Runner(model, precision=precision).one_pass(audio[:, None], len(audio))
    assert 30 < snr(separate(model, audio), stems) < 110


if __name__ == "__main__":
    assert jax.local_device_count() == 2
    print(json.dumps({name: first_steps(name) for name in SHRUNK}))
