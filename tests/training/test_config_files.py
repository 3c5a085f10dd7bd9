import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsep.data.config import NO_AUGMENTATION
from jaxsep.errors import UserError
from jaxsep.models.registry import abstract_model
from jaxsep.models.weights import arrays_of
from jaxsep.settings import to_dict
from jaxsep.training.config import Config, TrainConfig
from jaxsep.training.config_files import apply_settings, default_workdir, load_config
from tests.helpers import ROOT


def test_wsa_is_the_papers_recipe():
    config = load_config(str(ROOT / "configs" / "wsa.py"))
    model, train, loss = config.model, config.train, config.train.loss
    assert (model.window, model.sinks, train.teacher) == (10, 8, "kim-vocals")
    assert (train.steps, train.optimizer, train.learning_rate) == (200_000, "adam", 1e-5)
    assert (train.schedule.kind, train.schedule.warmup_steps, train.weight_decay) == (
        "constant",
        0,
        0,
    )
    assert (loss.waveform, loss.stft, loss.mask_mse, loss.mask_cosine) == (1, 1, 1, 1)


@pytest.mark.parametrize("name", ["mel_roformer", "bs_roformer", "wsa"])
@pytest.mark.parametrize(("variant", "most"), [("mir1k", 1.3e6), ("small", 4e6)])
def test_laptop_variants_load_by_name_from_anywhere(name, variant, most, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = load_config(f"{name}:{variant}")
    assert config == load_config(f"configs/{name}.py:{variant}")
    assert config == Config(**json.loads(json.dumps(to_dict(config))))
    assert config.train.batch_size is None
    assert most / 3 < sum(x.size for x in arrays_of(abstract_model(config.model)).values()) < most


def test_default_folders():
    assert default_workdir("configs/wsa.py") == default_workdir("wsa:default") == "runs/wsa"
    assert default_workdir("/a:b/wsa.py:mir1k") == "runs/wsa-mir1k"


@pytest.mark.parametrize(
    ("spec", "text", "message"),
    [
        ("wsaa", None, "Did you mean 'wsa'"),
        ("wsa:mir1", None, "Did you mean 'mir1k'"),
        ("elsewhere/wsa.py", None, "no config elsewhere/wsa.py"),
        ("a.yaml", "model: {}", "describes no RoFormer"),
        ("a.py", "x = 1", "must define variants"),
        ("a.py", "\nx = y", "a.py, line 2: NameError"),
        ("a.py", "x = (", "SyntaxError.*line 1"),
        ("a.py", "from jaxsep.training.config import *\nTrainConfig(step=1)", "line 2: .*'steps'"),
    ],
)
def test_a_bad_config_is_explained(spec, text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if text:
        (tmp_path / spec).write_text(text)
    with pytest.raises(UserError, match=message):
        load_config(spec)


def test_values_take_the_type_of_their_field():
    config = apply_settings(
        load_config("mel_roformer"),
        [
            "train.learning_rate=1e-4",
            "train.ema_decay=None",
            "train.freeze=*.kernel",
            "train.betas=(0.5, 0.6)",
            "train.schedule.at=[0.5]",
            "model.stems=no,808",
            "model.remat=false",
            "data.root=2024",
            "data.extra_roots=[[a=b, 2]]",
        ],
    )
    train = config.train
    assert (train.learning_rate, train.ema_decay, train.freeze) == (1e-4, None, ("*.kernel",))
    assert (train.betas, train.schedule.at) == ((0.5, 0.6), (0.5,))
    assert (config.model.stems, config.model.remat) == (("no", "808"), False)
    assert (config.data.root, config.data.extra_roots) == ("2024", (("a=b", 2),))


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("train.steps", "dotted.name=value"),
        ("train.batchsize=2", "Did you mean 'batch_size'"),
        ("trian.steps=2", "Did you mean 'train'"),
        ("learning_rate=1e-4", "Did you mean 'train.learning_rate'"),
        ("learningrate=1e-4", "Did you mean 'train.learning_rate'"),
        ("train.warmup_steps=5", "Did you mean 'train.schedule.warmup_steps'"),
        ("augment.remix=0", "Did you mean 'data.augment.remix'"),
        ("train.steps=1.55e1", "train.steps: write a whole number"),
        ("train.schedule=cosin", "train.schedule.kind: .*'cosine', not 'cosin'"),
        ("train.loss=l1", r"group of fields.*as in train.loss.waveform=1"),
        ("data.augment=lots", r"group of fields.*as in data.augment.\w+="),
        ("model.dimm=2", "model: .*Did you mean 'dim'"),
        ("model.dim=wide", "model.*dim.*'wide'"),
        ("train.steps=0", "train.steps: .*greater than 0"),
        ("train.learning_rate=nan", "train.learning_rate"),
        ("train.betas=[0.5", "cannot read"),
        ("train.schedule.kind=step", "needs `every`"),
    ],
)
def test_a_bad_setting_is_explained(assignment, message):
    with pytest.raises(UserError, match=message):
        apply_settings(load_config("wsa"), [assignment])


def test_a_whole_number_may_have_an_exponent():
    config = apply_settings(
        load_config("wsa"),
        ["train.steps=1e5", "train.batch_size=1.6E1", "train.loss.stft_windows=1e3,512"],
    )
    assert (config.train.steps, config.train.batch_size) == (100_000, 16)
    assert config.train.loss.stft_windows == (1000, 512)
    assert apply_settings(config, ["data.root=1e5"]).data.root == "1e5"


@given(st.integers(1, 10**17))
def test_an_exponent_loses_no_digit(number):
    digits = str(number)
    assert TrainConfig(steps=f"{digits[0]}.{digits[1:]}e{len(digits) - 1}").steps == number


def test_a_schedule_and_no_augmentation_are_set_by_a_word():
    before = apply_settings(load_config("wsa"), ["train.schedule.warmup_steps=7"])
    config = apply_settings(before, ["train.schedule=cosine", "data.augment=none"])
    assert (config.train.schedule.kind, config.train.schedule.warmup_steps) == ("cosine", 7)
    assert config.data.augment == NO_AUGMENTATION
    augment = apply_settings(before, ["data.augment=none", "data.augment.remix=1"]).data.augment
    assert (augment.remix, augment.gain_db) == (1, 0)
