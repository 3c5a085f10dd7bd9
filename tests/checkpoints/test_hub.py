"""hf://OWNER/REPO/FILE as a MODEL, against a server on loopback."""

import pytest

from jaxsep.checkpoints.load import load_model, model_identity
from jaxsep.checkpoints.torch.roformer_names import to_torch
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from tests.checkpoints.helpers import TINY_YAML, assert_same_tensors, expected_tensors
from tests.checkpoints.hosts import BLOCK, DATA, hosts_on_loopback

MODEL = "hf://owner/repo/my model.ckpt"


def yaml_for(stem):
    return TINY_YAML.read_bytes().replace(b"vocals", stem.encode())


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path):
    with hosts_on_loopback(monkeypatch, tmp_path) as server:
        server.files |= {"my model.ckpt": DATA, "settings.yaml": yaml_for("bass"), "a.md": b"a"}
        yield server


def test_it_is_fetched_once_with_its_yaml(server, monkeypatch):
    identity = model_identity(MODEL)
    assert load_model(MODEL).config.stems == ("bass",)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    assert_same_tensors(to_torch(load_model(MODEL)), expected_tensors())
    assert server.asked == [
        f"/owner/repo/resolve/main/{x}" for x in ("settings.yaml", "my model.ckpt")
    ]
    assert identity == model_identity(MODEL) != model_identity(MODEL.replace("repo", "repo@v2"))


def test_a_revision_a_folder_and_a_yaml_on_the_hub(server):
    server.folder, server.files["other.yaml"] = "big/", yaml_for("drums")
    model = "hf://owner/repo@v2/big/my model.ckpt"
    with pytest.raises(UserError, match=r"other\.yaml, settings\.yaml"):
        load_model(model)
    assert server.asked[-1] == "/owner/repo/resolve/v2/big/my model.ckpt"
    assert load_model(model, "hf://someone/else/other.yaml").config.stems == ("drums",)


def test_a_mirror_that_lists_no_files(server):
    server.card, server.files["config_my model.yaml"] = None, yaml_for("piano")
    assert load_model(MODEL).config.stems == ("piano",)


def test_a_break_resumes_and_the_hubs_hash_is_checked(server):
    server.faults = [None, "corrupt"]
    with pytest.raises(UserError, match="wrong SHA-256"):
        load_model(MODEL)
    server.faults = [None, ("cut", 3 * BLOCK)]
    assert main(["models", "--download", MODEL]) == 0
    assert server.sent[-2:] == [3 * BLOCK, len(DATA) - 3 * BLOCK]


@pytest.mark.parametrize(
    ("card", "words"), [({"license": "cc-by-nc-4.0"}, "non-commercial"), ({"tags": []}, "unknown")]
)
def test_the_cards_licence_is_said(card, words, server, caplog):
    server.card = card
    load_model(MODEL)
    assert words in caplog.text


def test_a_copy_in_the_hubs_cache_is_used_and_its_yaml_fetched(server, tmp_path):
    repo = tmp_path / "hub/models--owner--repo"
    for name, data in {"refs/main": b"abc", "snapshots/abc/my model.ckpt": DATA}.items():
        (repo / name).parent.mkdir(parents=True)
        (repo / name).write_bytes(data)
    assert load_model(MODEL).config.stems == ("bass",)
    assert server.asked == ["/owner/repo/resolve/main/settings.yaml"]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("hf://owner/repo", "hf://OWNER/REPO/FILE"),
        ("hf://owner/repo/../x.ckpt", "hf://OWNER/REPO/FILE"),
        ("hf://owner/a--b/x.ckpt", "hf://OWNER/REPO/FILE"),
        ("hf://owner/repo/absent.ckpt", "status 404"),
    ],
)
def test_a_wrong_address(model, cause, tmp_path, capsys):
    assert main(["convert", model, "-o", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    assert model in message and cause in message and len(message.splitlines()) <= 2


def test_offline_asks_nobody(server, monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    with pytest.raises(UserError, match="HF_HUB_OFFLINE"):
        load_model(MODEL)
    assert not server.requests
