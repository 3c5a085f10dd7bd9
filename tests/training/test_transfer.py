"""Distilling and fine-tuning."""

import dataclasses
import logging
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsep.attention.op import backend_name
from jaxsep.checkpoints import catalogue, runs
from jaxsep.checkpoints.load import load_model
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from jaxsep.models.base import Estimate
from jaxsep.models.registry import abstract_model, create_model
from jaxsep.models.weights import arrays_of, model_from_arrays
from jaxsep.settings import to_dict
from jaxsep.training import distillation, transfer
from jaxsep.training.config import Config
from jaxsep.training.config_files import apply_settings, load_config
from jaxsep.training.run import resume
from tests.checkpoints.helpers import PLAIN, TINY_YAML, edited_yaml
from tests.helpers import REFERENCE, ROOT, noise, tiny_roformer_config
from tests.training.helpers import ToyConfig, changed, last_arrays, rows_of


def random_model(seed=0, **changes):
    config = tiny_roformer_config(**changes)
    shapes = arrays_of(abstract_model(config)).items()
    arrays = {name: noise(*x.shape, seed=seed + i) for i, (name, x) in enumerate(shapes)}
    return model_from_arrays(config, arrays)


def test_a_student_keeps_only_its_own_fields():
    teacher = tiny_roformer_config(stems=("a", "b"), norm="final", attention_dropout=0.2)
    student = transfer.adopt_architecture(load_config("wsa"), teacher).model
    assert student == dataclasses.replace(
        teacher, window=10, sinks=8, remat=True, attention_dropout=0
    )
    whole = transfer.adopt_architecture(load_config("wsa:whole"), teacher).model
    assert whole == dataclasses.replace(student, chunk_size=180 * 44100, dtype="bfloat16")


def test_a_field_written_in_the_config_outranks_the_teacher_or_is_refused(tmp_path):
    def edited(fields):
        text = (ROOT / "configs" / "wsa.py").read_text()
        (tmp_path / "mine.py").write_text(text.replace("(window=10, ", f"({fields}, window=10, "))
        return apply_settings(load_config(tmp_path / "mine.py"), ["train.seed=1"])

    teacher = random_model()
    # The first is also the field's default.
    for config, size in [
        (edited("chunk_size=352800"), 352800),
        (changed(load_config("wsa"), model__chunk_size=999), 999),
        (changed(load_config("wsa:small"), model__chunk_size=999), 999),
    ]:
        student = transfer.adopt_architecture(config, teacher.config).model
        assert (student.chunk_size, student.dim) == (size, 16)
    with pytest.raises(UserError, match=r"does not fit.*model\.depth"):
        transfer.first_weights(
            transfer.adopt_architecture(edited("depth=4"), teacher.config), teacher
        )

    run = transfer.adopt_architecture(
        apply_settings(load_config("wsa"), ["train.seed=1"]), teacher.config
    )
    with pytest.raises(UserError, match=r"model\.depth \(1 to 4\)"):
        resume.continuing(run, edited("depth=4"), "run")
    released = changed(run, train__written_fields=(), train__precision=None)
    assert resume.continuing(released, edited("depth=4"), "run").model.depth == 1


def test_a_set_field_outranks_the_teacher_or_is_refused():
    teacher = random_model()

    def student(setting):
        config = transfer.adopt_architecture(
            apply_settings(load_config("wsa"), [setting]), teacher.config
        )
        distillation.teacher_config(teacher.config, config.model)
        return config

    assert student("model.chunk_size=999").model.chunk_size == 999
    with pytest.raises(UserError, match=r"does not fit.*model\.dim"):
        transfer.first_weights(student("model.dim=32"), teacher)
    with pytest.raises(UserError, match=r"model\.hop is 32, but the teacher's is 64"):
        student("model.hop=32")
    with pytest.raises(UserError, match="the teacher has no stem 'bass'"):
        student("model.stems=bass")
    with pytest.raises(UserError, match=r"trains a roformer model, but .* is a toy model"):
        transfer.adopt_architecture(load_config("wsa"), ToyConfig())


def test_heads_follow_their_stems_and_new_ones_are_announced(caplog):
    source = random_model(stems=("drums", "Vocals"))
    config = changed(load_config("mel_roformer"), model__stems=["vocals", "piano"], train__init="x")
    with caplog.at_level(logging.INFO, "jaxsep"):
        weights = transfer.first_weights(transfer.adopt_architecture(config, source.config), source)
    theirs = arrays_of(source)
    assert weights.keys() == theirs.keys()
    for name, array in weights.items():
        if name.startswith("heads.1."):
            assert not any(np.array_equal(array, other) for other in theirs.values())
        else:
            np.testing.assert_array_equal(array, theirs[name.replace("heads.0.", "heads.1.")])
    assert "does not separate piano, so new heads are trained" in caplog.text
    assert "Left behind: heads.0." in caplog.text


@pytest.mark.parametrize("samples", [2049, 6400, 7777])
def test_a_long_example_is_taught_in_chunks_whose_frames_line_up(samples):
    class Echo:
        """Its mask is its input's spectrum, times the stem's number."""

        config = tiny_roformer_config(stems=("a", "b"))

        def __call__(self, audio):
            assert audio.shape[-1] <= self.config.chunk_size
            return Estimate(None, jnp.stack([n * self.config.stft(audio) for n in (1, 2)], axis=1))

    mixture, student = noise(2, 1, samples), tiny_roformer_config(stems=("B",))
    both = jax.jit(lambda x: (distillation.teacher_mask(Echo(), x, student), student.stft(x)))
    mask, spectrum = map(np.asarray, both(mixture))
    assert mask.shape == (2, 1, *spectrum.shape[1:])
    # The last frame sees the padding at the end.
    np.testing.assert_allclose(mask[:, 0, :, :-1], 2 * spectrum[:, :, :-1], atol=1e-5)


def test_missing_data_is_reported_before_the_teacher_is_fetched(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(catalogue, "fetch", lambda *_: pytest.fail("fetched"))
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--config", "configs/wsa.py"]) == 2
    assert "--data" in capsys.readouterr().err
    assert main(["train", "--config", "wsa", "--data", "nowhere"]) == 2
    assert "nowhere" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.fixture
def quick_compiles():
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.usefixtures("quick_compiles")
def test_a_pytorch_band_split_teacher_of_four_stems_is_distilled(
    songs, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    case = REFERENCE / "bs_four_stems_skip"
    shutil.copy(case / "model.ckpt", "teacher.ckpt")
    teacher = load_model("teacher.ckpt", case / "config.yaml")
    command = ["train", "--config", "wsa", "--data", str(songs), "--teacher", "teacher.ckpt"]
    command += ["--teacher-config", str(case / "config.yaml"), "--set", "model.stems=vocals,drums"]
    command += ["train.loss.stft_windows=256", "model.remat=false"]
    assert main([*command, "--steps", "2"]) == 0
    assert f"back end: {backend_name(None)}" in capsys.readouterr().err

    run = tmp_path / "runs" / "wsa"
    student, [row] = load_model(run), rows_of(run)
    assert student.config == dataclasses.replace(
        teacher.config, window=10, sinks=8, stems=("vocals", "drums")
    )
    terms = [row[f"loss/{name}"] for name in ("waveform", "stft", "mask_mse", "mask_cosine")]
    assert min(terms) > 0 and sum(terms) == pytest.approx(row["loss"])
    # A head compared with another stem's would be about orthogonal to it.
    assert row["loss/mask_cosine"] < 0.2
    weights = last_arrays(run)
    fresh_sinks = create_model(student.config).sink_tokens[...]
    assert 1e-5 < abs(weights.pop("sink_tokens") - fresh_sinks).max() < 3e-5
    moved = [abs(x - arrays_of(teacher)[n]).max() for n, x in weights.items() if "heads" not in n]
    assert 1e-5 < max(moved) < 3e-5
    assert runs.read_run_config(run)["train"]["teacher"] == str(tmp_path / "teacher.ckpt")

    weights = {name: 2 * np.asarray(x) for name, x in arrays_of(teacher).items()}
    other = model_from_arrays(teacher.config, weights)
    monkeypatch.setattr(distillation, "load_model", lambda *_, **__: other)
    assert main([*command, "--steps", "3"]) == 2
    assert "other weights than train.teacher" in capsys.readouterr().err


@pytest.fixture
def instrumental(tmp_path):
    """A checkpoint whose YAML calls the instrumental `other`."""
    training = {"instruments": ["other", "vocals"], "target_instrument": "other"}
    edited_yaml(TINY_YAML, tmp_path / "inst.yaml", training=training)
    return str(shutil.copy(PLAIN, tmp_path / "inst.ckpt"))


def student_of(spec, *settings):
    config = apply_settings(changed(load_config("wsa"), train__teacher=spec), settings)
    teacher = load_model(spec)
    return transfer.adopt_architecture(config, teacher.config), teacher


def test_a_student_of_an_instrumental_model_learns_the_instrumental(instrumental):
    assert student_of(instrumental)[0].model.stems == ("instrumental",)
    config, teacher = student_of(instrumental, "model.stems=Accompaniment")
    distillation.check_stems(teacher.config, config.model)
    with pytest.raises(UserError, match="no stem 'other'"):
        distillation.check_stems(teacher.config, changed(config, model__stems=["other"]).model)

    config = resume.with_absolute_paths(student_of(f"{instrumental}:stems=other")[0])
    assert config.model.stems == load_model(config.train.teacher).config.stems == ("other",)


def test_the_name_of_the_rest_stays_with_its_stem(instrumental):
    spec = f"{instrumental}:stems=dry,wet"
    assert student_of(spec)[0].model.rest == "wet"
    assert student_of(spec, "model.stems=wet")[0].model.rest is None


def test_a_run_that_stored_the_teachers_stem_as_other_resumes(instrumental, caplog):
    fields = to_dict(student_of(f"{instrumental}:stems=other")[0])
    fields["model"].pop("rest", None)
    stored = changed(Config(**fields), train__teacher=instrumental, train__precision=None)
    config = resume.continuing(stored, changed(load_config("wsa"), train__teacher=instrumental), "")
    assert config.model == stored.model
    teacher = distillation.teacher_config(load_model(instrumental).config, config.model)
    assert (teacher.stems, config.model.stems) == (("instrumental",), ("other",))
    assert "stands for this run's 'other'" in caplog.text


@pytest.mark.parametrize("yamls", [["config_m.yaml"], ["a.yaml", "b.yaml"]])
def test_a_run_whose_teacher_had_no_yaml_gets_that_teacher_again(yamls, tmp_path):
    spec = str(shutil.copy(PLAIN, tmp_path / "m.ckpt"))
    config, guessed = student_of(spec)
    for hop, name in enumerate(yamls, 2):
        edited_yaml(TINY_YAML, tmp_path / name, model={"stft_hop_length": hop})
    assert distillation.resumed_teacher(spec, None, config.model).config == guessed.config
    with pytest.raises(UserError, match=r"hop|several"):
        distillation.resumed_teacher(spec, None, dataclasses.replace(config.model, hop=7))


def test_a_run_from_before_the_rest_had_a_name_keeps_its_teachers_fields(instrumental, tmp_path):
    fields = to_dict(changed(student_of(instrumental)[0], train__precision=None))
    del fields["model"]["rest"], fields["train"]["written_fields"]
    runs.write_run_config(tmp_path / "run", fields)
    stored = Config(**runs.read_run_config(tmp_path / "run"))
    command = changed(load_config("wsa"), train__teacher=instrumental, model__depth=4)
    assert resume.continuing(stored, command, "run").model.depth == 1
