"""Named models, against a server on loopback that stands for both hosts."""

import concurrent.futures
import dataclasses
import shutil
import socket

import pytest

from jaxsep.checkpoints import download, network
from jaxsep.checkpoints.catalogue import PUBLISHED, fetch
from jaxsep.checkpoints.exported import save_model
from jaxsep.checkpoints.load import check_model, load_model, model_identity
from jaxsep.checkpoints.torch.roformer_names import to_torch
from jaxsep.cli.main import main
from jaxsep.errors import UserError
from jaxsep.files import file_hash
from tests.checkpoints.helpers import (
    PLAIN,
    TINY_YAML,
    assert_same_tensors,
    edited_yaml,
    expected_tensors,
)
from tests.checkpoints.hosts import BLOCK, DATA, SHA256, hosts_on_loopback
from tests.helpers import REFERENCE

BOTH_HOSTS = pytest.mark.parametrize("name", ["wsa-vocals", "viperx-vocals"])
MOST = len(DATA) * 9 // 10 // BLOCK * BLOCK


@pytest.fixture(scope="module")
def tiny_config():
    return load_model(PLAIN, TINY_YAML).config


@pytest.fixture(autouse=True)
def server(monkeypatch, tmp_path, tiny_config):
    """Every published model becomes the tiny one, served from here."""
    with hosts_on_loopback(monkeypatch, tmp_path) as server:
        for name, model in PUBLISHED.items():
            changes = {"sha256": SHA256, "release": server.address, "size": len(DATA)}
            if model.yaml:
                changes["yaml"] = model.yaml.rpartition("/")[2]
                server.files[changes["yaml"]] = TINY_YAML.read_bytes()
            else:
                changes["config"] = dataclasses.replace(tiny_config, zero_dc=model.config.zero_dc)
            server.files[model.file.rpartition("/")[2]] = DATA
            monkeypatch.setitem(PUBLISHED, name, dataclasses.replace(model, **changes))
        yield server


def kept(name="wsa-vocals"):
    return [path for path in PUBLISHED[name].folder.iterdir() if path.name != "lock"]


@pytest.mark.parametrize(
    ("name", "path"),
    [
        (
            "wsa-vocals",
            "/smulelabs/windowed-roformer/resolve/d9642ed592120dca935ebb783c77f2faa1e6c32b"
            "/mbr-win10-sink8.ckpt",
        ),
        (
            "kim-vocals",
            "/KimberleyJSN/melbandroformer/resolve/ac9b0614ab3cd7f77219e18ba494dfd93956c348"
            "/MelBandRoformer.ckpt",
        ),
        ("viperx-vocals", "/model_bs_roformer_ep_317_sdr_12.9755.ckpt"),
    ],
)
def test_downloaded_and_converted_once(name, path, server, monkeypatch, caplog):
    caplog.set_level("INFO", "jaxsep")
    load_model(name)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    assert_same_tensors(to_torch(load_model(name.upper())), expected_tensors())
    assert server.asked == [path]
    assert kept(name) == [PUBLISHED[name].converted]
    assert caplog.text.count("Converting") == caplog.text.count("Downloaded 100%") == 1


@BOTH_HOSTS
def test_progress_counts_bytes(name):
    calls = []
    fetch(PUBLISHED[name], lambda *call: calls.append(call))
    assert calls == [(done, len(DATA)) for done in (*range(BLOCK, len(DATA), BLOCK), len(DATA))]


def test_checking_and_identifying_download_nothing(server):
    for spec in ("wsa-vocals", "hf://owner/repo/file.ckpt"):
        check_model(spec)
        model_identity(spec)
    assert not server.requests


@BOTH_HOSTS
@pytest.mark.parametrize(("fault", "cause"), [("corrupt", "wrong SHA-256"), (404, "status 404")])
def test_a_wrong_answer_is_not_kept_or_tried_again(name, fault, cause, server):
    server.faults = [fault]
    with pytest.raises(UserError, match=cause):
        load_model(name)
    assert not kept(name)
    assert len(server.asked) == 1  # No other model was tried in its place.
    assert fetch(PUBLISHED[name]).exists()


@BOTH_HOSTS
def test_a_break_at_90_percent_resumes(name, server):
    server.faults = [("cut", MOST)]
    assert fetch(PUBLISHED[name]).exists()
    assert server.sent == [MOST, len(DATA) - MOST]


@BOTH_HOSTS
def test_a_download_goes_on_for_as_long_as_bytes_arrive(name, server):
    server.faults = [("cut", BLOCK)] * 8
    assert fetch(PUBLISHED[name]).exists()
    assert sum(server.sent) == len(DATA)


@BOTH_HOSTS
def test_what_arrived_is_kept_for_the_next_command(name, server):
    server.faults = [("cut", MOST), *[503] * 10]
    with pytest.raises(UserError, match=r"status 503 .*so far are kept"):
        fetch(PUBLISHED[name])
    server.faults = []
    assert fetch(PUBLISHED[name]).exists()
    assert sum(server.sent) == len(DATA)
    assert kept(name) == [PUBLISHED[name].converted]


def interrupted(name, at):
    def interrupt(done, total):
        if done >= at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fetch(PUBLISHED[name], interrupt)


@BOTH_HOSTS
@pytest.mark.parametrize("at", [BLOCK, len(DATA)])
def test_ctrl_c_keeps_the_part(name, at, server):
    interrupted(name, at)
    assert fetch(PUBLISHED[name]).exists()
    assert sum(server.sent[1:]) == len(DATA) - at


@BOTH_HOSTS
def test_a_server_that_cannot_resume_or_a_damaged_part_means_starting_again(name, server):
    interrupted(name, BLOCK)
    server.faults = ["whole"]
    fetch(PUBLISHED[name]).unlink()
    assert server.sent[1:] == [len(DATA)]
    interrupted(name, BLOCK)
    kept(name)[0].write_bytes(bytes(BLOCK))
    assert fetch(PUBLISHED[name]).exists()


@BOTH_HOSTS
@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_host_is_asked_again_when_it_says(name, status, server):
    server.faults = [status, status]
    assert fetch(PUBLISHED[name]).exists()
    assert len(server.waits) == 2 and min(server.waits) >= server.retry_after


@BOTH_HOSTS
def test_a_slow_answer_is_waited_for(name, server, monkeypatch):
    """The time allowed for connecting is over before the server says anything."""
    monkeypatch.setattr(network, "ANSWER_SECONDS", 0.3)
    server.before_answer = lambda: server.requests[1:] or server.closing.wait(0.4)
    assert fetch(PUBLISHED[name]).exists()
    assert not server.waits
    assert network.timeout_of("HF_HUB_ETAG_TIMEOUT") > 9


@pytest.mark.parametrize(
    ("name", "variable"),
    [("wsa-vocals", "HF_HUB_ETAG_TIMEOUT"), ("viperx-vocals", "HF_HUB_DOWNLOAD_TIMEOUT")],
)
def test_the_hubs_variables_say_how_long_to_wait(name, variable, server, monkeypatch):
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(f"huggingface_hub.constants.{variable}", 0.05)  # It reads them on import.
    server.before_answer = lambda: server.closing.wait(10)
    with pytest.raises(UserError, match=f"cannot be reached in time.*{variable}"):
        fetch(PUBLISHED[name])
    assert len(server.requests) == 1


def test_the_token_goes_to_the_hub_alone(server, monkeypatch):
    server.token = "hf_made_up"
    with pytest.raises(UserError, match=r"401.*HF_TOKEN"):
        fetch(PUBLISHED["wsa-vocals"])
    monkeypatch.setenv("HF_TOKEN", server.token)
    assert fetch(PUBLISHED["wsa-vocals"]).exists()
    server.requests.clear()
    assert fetch(PUBLISHED["viperx-vocals"]).exists()
    assert not any("Authorization" in headers for headers in server.requests)


@BOTH_HOSTS
def test_an_endless_download_is_stopped(name, monkeypatch):
    monkeypatch.setattr(download, "MAX_BYTES", 1000)
    with pytest.raises(UserError, match="far more"):
        fetch(dataclasses.replace(PUBLISHED[name], size=0))
    assert not kept(name)
    assert fetch(PUBLISHED[name]).exists()  # One that is known to be large passes.


@BOTH_HOSTS
def test_offline_mode_asks_nobody_and_says_what_to_do(name, server, monkeypatch, capsys):
    monkeypatch.setenv("HF_HUB_OFFLINE", "True")
    assert main(["models", "--download", name]) == 2
    cause, remedy = capsys.readouterr().err.splitlines()
    assert "HF_HUB_OFFLINE" in cause
    assert f"save {PUBLISHED[name].url} in {PUBLISHED[name].folder}" in remedy
    assert "--model small" in remedy
    assert not server.asked


@BOTH_HOSTS
@pytest.mark.parametrize("what", ["host", "proxy"])
def test_with_no_network_it_fails_without_trying_again(name, what, server, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.delenv("no_proxy")
        monkeypatch.setenv("HF_ENDPOINT" if what == "host" else "http_proxy", address)
        model = PUBLISHED[name]
        with pytest.raises(UserError, match="cannot be reached"):
            fetch(dataclasses.replace(model, release=address) if what == "host" else model)
    assert not server.waits


def test_a_name_lookup_that_hangs_is_given_up(server, monkeypatch):
    def hang(*_):
        server.closing.wait(10)
        raise OSError

    monkeypatch.setattr(network, "ANSWER_SECONDS", 0.05)
    monkeypatch.setattr(socket, "getaddrinfo", hang)
    with pytest.raises(UserError, match="cannot be reached"):
        fetch(PUBLISHED["wsa-vocals"])


def test_a_file_put_in_the_folder_is_checked_used_and_left(server):
    model = PUBLISHED["wsa-vocals"]
    model.folder.mkdir(parents=True)
    (placed := model.folder / model.file).write_bytes(DATA[:-1])
    with pytest.raises(UserError, match="wrong SHA-256"):
        fetch(model)
    placed.write_bytes(DATA)
    assert fetch(model).exists()
    assert placed.exists()
    assert not server.asked


def test_a_file_in_hugging_faces_cache_is_used(server, tmp_path):
    model = PUBLISHED["kim-vocals"]
    folder = tmp_path / "hub/models--KimberleyJSN--melbandroformer/snapshots" / model.hub[1]
    folder.mkdir(parents=True)
    (folder / model.file).write_bytes(DATA)
    assert fetch(model).exists()
    assert not server.asked


def test_a_damaged_cache_is_made_again_and_leftovers_go():
    path = fetch(PUBLISHED["wsa-vocals"])
    path.write_bytes(path.read_bytes()[:-10])
    path.with_name(".0123.partial.ckpt").touch()
    assert_same_tensors(to_torch(load_model("wsa-vocals")), expected_tensors())
    assert kept() == [path]


def test_two_at_once_download_once(server):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert all(path.exists() for path in pool.map(fetch, [PUBLISHED["wsa-vocals"]] * 2))
    assert len(server.asked) == 1


def test_an_unwritable_cache_is_found_before_downloading(server, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(UserError, match="JAXSEP_CACHE"):
        load_model("wsa-vocals")
    assert not server.asked


def test_a_file_with_a_published_name_does_not_take_its_place(tmp_path, monkeypatch, tiny_config):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "wsa-vocals").touch()
    assert load_model("wsa-vocals").config == tiny_config
    with pytest.raises(UserError, match="empty"):
        load_model("./wsa-vocals")


def test_the_list_shows_the_cache_state(capsys):
    assert main(["models", "--download", "kim-vocals"]) == 0
    rows = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    for start in ("wsa-vocals MIT not downloaded", "kim-vocals MIT cached"):
        assert any(row.startswith(start) for row in rows)


def test_viperx_keeps_the_lowest_bin_even_as_an_earlier_version_cached_it(server):
    model = PUBLISHED["viperx-vocals"]
    earlier = load_model(PLAIN, TINY_YAML)
    save_model(model.converted, earlier)
    assert earlier.config.zero_dc and not load_model(model.name).config.zero_dc
    assert not server.requests
    assert model_identity(model.name) != f"{model.name}:{SHA256[:16]}"
    assert model_identity("kim-vocals") == f"kim-vocals:{SHA256[:16]}"


@pytest.mark.parametrize(
    ("name", "stems", "rest"),
    [
        ("leap-xe-vocals", ("vocals",), None),
        ("unwa-inst-v2", ("instrumental",), None),
        ("aufr33-karaoke", ("lead_vocals",), "backing"),
        ("anvuew-dereverb-bs", ("noreverb",), "reverb"),
    ],
)
def test_a_community_model_comes_with_its_yaml_and_our_names(name, stems, rest, server):
    config = load_model(name).config
    assert (config.stems, config.rest, config.hop, config.zero_dc) == (stems, rest, 4, False)
    assert [path.rpartition(".")[2] for path in server.asked] == ["yaml", "ckpt"]
    assert load_model(f"{name}:stems=a,b").config.rest == "b"


def test_the_yaml_says_which_head_is_which(server):
    model, case = PUBLISHED["zfturbo-4stem"], REFERENCE / "bs_four_stems_skip"
    model.folder.mkdir(parents=True)
    listed = {"instruments": ["Vocals", "Drums", "Bass", "Other"]}
    edited_yaml(case / "config.yaml", model.folder / model.yaml, training=listed)
    shutil.copy(case / "model.ckpt", model.folder / model.file)
    path = fetch(dataclasses.replace(model, sha256=file_hash(case / "model.ckpt")))
    assert load_model(path).config.stems == ("vocals", "drums", "bass", "other")
    assert not server.requests


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("viperx-vocals", "licence is unknown"),
        ("aufr33-denoise", "licence is unknown"),
        ("becruily-deux", "CC-BY-NC-4.0, is for non-commercial use"),
        ("kim-vocals", None),
    ],
)
def test_a_doubtful_licence_is_said_before_the_first_download(name, words, server, caplog):
    said = []
    caplog.set_level("WARNING", "jaxsep")
    server.before_answer = lambda: said.append(caplog.text)
    load_model(name)
    assert words in said[0] if words else not said[0]
    caplog.clear()
    load_model(name)
    assert not caplog.text


def test_names_that_do_not_fit_are_refused_before_the_download(server, tmp_path, capsys):
    assert main(["convert", "zfturbo-4stem:stems=a,b", "-o", str(tmp_path / "m")]) == 2
    assert "2 named, but the model has 4" in capsys.readouterr().err
    assert not server.requests
