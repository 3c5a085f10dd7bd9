import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsep.checkpoints.torch.convert import save_torch
from jaxsep.errors import UserError
from jaxsep.models.roformer.transformer import after_means, take
from jaxsep.models.weights import arrays_of, model_from_arrays
from tests.helpers import noise, snr, tiny_roformer_config
from tests.models.tiny import random_model, stored_config


@pytest.fixture(scope="module")
def model():
    return random_model(tiny_roformer_config(window=4, sinks=3, pooled_sinks=True))


@settings(max_examples=10, deadline=None)
@given(st.integers(1, 40), st.integers(1, 9))
def test_each_mean_is_of_the_tokens_that_reach_into_its_part(length, parts):
    x = noise(2, length, 3)
    part_of = np.arange(length * parts) // length
    token_of = np.arange(length * parts) // parts
    means = [x[:, np.unique(token_of[part_of == part])].mean(1) for part in range(parts)]
    wanted = np.concatenate([np.stack(means, 1), x], 1)
    np.testing.assert_allclose(jax.jit(after_means, static_argnums=1)(x, parts), wanted, atol=1e-6)


def test_a_layer_is_the_papers_with_the_means_for_its_sinks(model):
    x, sinks = noise(2, 30, model.config.dim), model.config.sinks
    tokens = {"sink_tokens": noise(sinks, len(model.config.bands), model.config.dim)}
    config = dataclasses.replace(model.config, pooled_sinks=False, attention_backend="dense")
    papers = model_from_arrays(config, arrays_of(model) | tokens)
    ours, theirs = (take(take(m.blocks.time.attention, 0), 0) for m in (model, papers))
    with_sinks = np.concatenate([x.reshape(2, sinks, 10, -1).mean(2), x], 1)
    call = jax.jit(lambda layer, x: layer(x, None))
    assert snr(call(theirs, with_sinks)[:, sinks:], call(ours, x)) > 110


def test_such_a_student_has_just_its_teachers_weights(model):
    assert arrays_of(model).keys() == arrays_of(random_model(tiny_roformer_config())).keys()


def test_only_a_file_that_has_them_names_the_field(model, tmp_path):
    assert stored_config(model, tmp_path)["pooled_sinks"]
    papers = random_model(tiny_roformer_config(window=4, sinks=3))
    assert "pooled_sinks" not in stored_config(papers, tmp_path)


def test_they_have_no_pytorch_form(model, tmp_path):
    with pytest.raises(UserError, match="pooled sinks"):
        save_torch(tmp_path / "model.ckpt", model)
    assert not any(tmp_path.iterdir())
