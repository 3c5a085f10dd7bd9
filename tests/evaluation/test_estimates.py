"""`jaxsep eval --estimates`, and what every evaluation writes."""

import shutil

import numpy as np
import pytest
import scipy.signal

from jaxsep.audio import decode
from jaxsep.data.layouts import demo_clip
from jaxsep.evaluation.metrics import METRICS
from tests.evaluation.helpers import (
    FOUR,
    RATE,
    flawed,
    import_museval,
    noise_stems,
    read_json,
    real_stems,
    run,
    separated,
    values,
    write_case,
    write_stems,
)
from tests.helpers import snr


def test_the_table_and_json(tmp_path, evaluated, capsys):
    scores = evaluated(*write_case(tmp_path, {"a": 2, "b": 6, "c": 19}))
    both = pytest.approx({"sdr": 6, "csdr": 6}, abs=1e-3)
    assert scores["summary"] == scores["tracks"]["b"] == {"vocals": both, "accompaniment": both}
    expected = {"median": 6, "mad": 4, "mean": 9, "weighted_mean": 9, "sd": (158 / 3) ** 0.5}
    expected |= {"tracks": 3, "left_out": 0}
    assert scores["statistics"]["vocals"]["sdr"] == pytest.approx(expected, abs=1e-3)
    title, _, _, first, *_ = capsys.readouterr().out.splitlines()
    assert title == "MUSDB18 protocol, 3 test tracks"
    assert first.split() == ["vocals", "estimates", "6.00", "6.00"]


def test_a_narrow_terminal_cuts_no_figure_or_name(tmp_path, capsys):
    name = "[bold]" + "long" * 30
    assert run("eval", *write_case(tmp_path, {"a": 12.25}, estimates=name)) == 0
    assert capsys.readouterr().out.splitlines()[3].split() == ["vocals", name, "12.25", "12.25"]


@pytest.mark.parametrize("absent", [False, True], ids=["zeros", "no file"])
def test_a_silent_reference_is_left_out_and_counted(tmp_path, evaluated, capsys, absent):
    args = write_case(tmp_path, {"a": 4, "b": 8, "c": 30}, FOUR)
    write_stems(tmp_path / "data/test/c", {"bass": np.zeros((1, 2 * RATE))})
    if absent:
        (tmp_path / "data/test/c/bass.wav").unlink()
    scores = evaluated(*args)
    assert scores["tracks"]["c"]["bass"] == {"sdr": None, "csdr": None}
    assert scores["tracks"]["c"]["drums"]["csdr"] == pytest.approx(30, abs=1e-3)
    bass = scores["statistics"]["bass"]["sdr"]
    assert (bass["tracks"], bass["left_out"], bass["mean"]) == (2, 1, pytest.approx(6, abs=1e-3))
    printed = capsys.readouterr().out
    assert "1 for bass (sdr, csdr)" in printed and "As in museval" in printed


def test_json_holds_no_nan_or_infinity(tmp_path, evaluated, capsys):
    args = write_case(tmp_path, {"a": np.inf}, FOUR[:3])
    write_stems(tmp_path / "estimates/a", {"drums": np.zeros((1, 2 * RATE))})
    summary = evaluated(*args, "--metrics", "sdr,csdr,si_sdr,leak", "--baselines")["summary"]
    assert summary["vocals"] == {"sdr": 100, "csdr": 100, "si_sdr": 100}
    assert summary["drums"] == {"sdr": 0}
    assert "1 for drums (csdr, si_sdr, leak) of estimates" in capsys.readouterr().out


@pytest.mark.parametrize("given", ["vocals", "Instrumental"])
def test_a_lone_stem_brings_its_rest(tmp_path, evaluated, given):
    stems = noise_stems(FOUR)
    write_stems(tmp_path / "data/test/a", stems)
    vocals, mixture = 0.5 * stems["vocals"], sum(stems.values())
    write_stems(tmp_path / "out/a", {given: vocals if given == "vocals" else mixture - vocals})
    summary = evaluated("--data", tmp_path / "data", "--estimates", tmp_path / "out")["summary"]
    assert summary.pop("vocals")["sdr"] == pytest.approx(6.02, abs=0.01)
    [rest] = summary.values()
    assert rest["sdr"] == pytest.approx(snr(mixture - stems["vocals"], mixture - vocals), abs=0.01)


@pytest.mark.parametrize(
    ("change", "rate", "name"),
    [
        (lambda audio: audio[:, :-5], RATE, "Song/vocals.wav"),
        (lambda audio: np.pad(audio, ((0, 0), (0, 700))), RATE, "Song/vocals.wav"),
        (lambda audio: scipy.signal.resample_poly(audio, 3, 2, axis=1), 12000, "Song/vocals.wav"),
        (lambda audio: audio.repeat(2, axis=0), RATE, "test/song/VOCALS.FLAC"),
    ],
    ids=["short", "long", "rate", "channels, case and museval's layout"],
)
def test_estimates_in_another_form(tmp_path, evaluated, change, rate, name):
    stems = {stem: audio[:1] for stem, audio in real_stems().items()}
    estimate, path = flawed(stems)["vocals"], tmp_path / "out" / name
    write_stems(tmp_path / "data/test/Song", stems)
    write_stems(path.parent, {path.stem: change(estimate)}, rate, path.suffix)
    scores = evaluated("--data", tmp_path / "data", "--estimates", tmp_path / "out")
    expected = snr(stems["vocals"], estimate)
    assert scores["summary"]["vocals"]["sdr"] == pytest.approx(expected, abs=0.1)


def test_estimates_of_the_whole_demo_clip_serve_for_its_test_seconds(tmp_path, evaluated):
    vocals, rate = decode.read(demo_clip(), stream=4)
    write_stems(
        tmp_path / demo_clip().name.removesuffix(".stem.mp4"), {"vocals": 0.9 * vocals}, rate
    )
    summary = evaluated("--data", "demo", "--estimates", tmp_path)["summary"]
    assert summary["vocals"]["sdr"] == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (shutil.rmtree, "b is missing: 1 of the 2"),
        (lambda song: (song / "vocals.wav").unlink(), "vocals.wav is missing"),
        (lambda song: (song / "vocals.wav").write_text("no audio"), "vocals.wav"),
        (lambda song: write_stems(song, noise_stems(samples=RATE)), "lasts 1.00 s"),
        (lambda song: write_stems(song, noise_stems(), suffix=".flac"), "the same stem"),
        (lambda song: write_stems(song, {"vocals": np.full((1, 2 * RATE), np.nan)}), "NaN"),
    ],
)
def test_a_missing_or_faulty_estimate_is_refused(tmp_path, refused, damage, words):
    args = write_case(tmp_path, {"a": 3, "b": 3})
    damage(tmp_path / "estimates" / "b")
    assert words in refused(*args, "--json", tmp_path / "scores.json")
    assert not (tmp_path / "scores.json").exists()


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["--metrics", "sdr,csrd", "--data", "nowhere"], "Did you mean 'csdr'?"),
        (["--metrics", ","], "names none"),
        (["--split", "tset"], "Did you mean 'test'?"),
        (["--split", "train"], "no train tracks"),
        (["--limit", "0"], "above 0"),
        (["--window", "10,x"], "above 0"),
        (["--window", "10"], "--ckpt"),
        (["--oracle-references"], "--ckpt"),
        (["--json", "."], "is a folder"),
        (["--report", f"{__file__}/report"], "not a folder"),
        (["--estimates", "nowhere"], "not a folder"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, refused, args, words):
    assert words in refused(*write_case(tmp_path, {"a": 3}), *args)
    assert not (tmp_path / "cache" / "scores").exists()


def test_help_names_every_metric(capsys):
    assert run("eval", "--help") == 0
    assert set(METRICS) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_limit_spreads_over_the_split_and_says_so(tmp_path, evaluated):
    scores = evaluated(*write_case(tmp_path, dict.fromkeys("abcdef", 3)), "--limit", 2)
    assert list(scores["tracks"]) == ["a", "d"]
    assert scores["protocol"]["description"].endswith("2 test tracks (a subset of 6)")


def test_mir1k_gets_length_weighted_means_of_v3(tmp_path, evaluated, capsys):
    expected = []
    for name, seconds, bleed in [
        ("amy_1_01", 1, 1),
        ("khair_1_01", 1, 0.5),
        ("stool_1_01", 3, 0.1),
    ]:
        band, voice = noise_stems(samples=seconds * RATE).values()
        write_stems(tmp_path / "mir", {name: np.concatenate([band, voice])})
        voice *= np.linalg.norm(band) / np.linalg.norm(voice)
        estimates = {"vocals": voice + bleed * band, "accompaniment": (1 - bleed) * band}
        write_stems(tmp_path / "out" / name, estimates)
        track = separated({"vocals": voice, "accompaniment": band}, estimates)
        expected.append(values(track, "nsdr")["vocals"])
    scores = evaluated("--data", tmp_path / "mir", "--estimates", tmp_path / "out")
    gnsdr = (expected[1] + 3 * expected[2]) / 4
    assert scores["summary"]["vocals"]["nsdr"] == pytest.approx(gnsdr, abs=0.01)
    title, headings, *_ = capsys.readouterr().out.splitlines()
    assert title == "MIR-1K protocol, 2 test tracks (a subset of 825)"
    assert headings.split()[2:] == ["sdr", "csdr", "si_sdr", "GNSDR", "GSIR", "GSAR"]


def test_baselines_are_floor_and_ceiling(tmp_path, evaluated):
    stems = real_stems()
    write_stems(tmp_path / "data/test/a", stems)
    write_stems(tmp_path / "out/a", {"vocals": 0.3 * stems["vocals"]})
    scores = evaluated("--data", tmp_path / "data", "--estimates", tmp_path / "out", "--baselines")
    floor, ceiling = scores["others"]
    assert (floor["name"], ceiling["name"]) == ("mixture", "ideal ratio mask")
    mixture = sum(stems.values())
    assert floor["summary"]["vocals"]["sdr"] == pytest.approx(snr(stems["vocals"], mixture), 1e-3)
    voice, band, mixed = (
        scipy.signal.stft(audio, nperseg=512, noverlap=384)[2]
        for audio in (stems["vocals"], mixture - stems["vocals"], mixture)
    )
    masked = mixed * abs(voice) / (abs(voice) + abs(band) + 1e-20)
    ideal = scipy.signal.istft(masked, noverlap=384)[1][:, : mixture.shape[-1]]
    assert ceiling["summary"]["vocals"]["sdr"] == pytest.approx(
        snr(stems["vocals"], ideal), abs=0.01
    )


def test_museval_reads_our_json(tmp_path, evaluated):
    stems = noise_stems(samples=3 * RATE)
    stems["vocals"][:, RATE : 2 * RATE] = 0
    write_stems(tmp_path / "data/test/a", stems)
    write_stems(tmp_path / "out/a", flawed(stems))
    args = "--data", tmp_path / "data", "--estimates", tmp_path / "out"
    summary = evaluated(*args, "--museval-json", tmp_path / "museval")["summary"]
    museval = import_museval()
    track = museval.TrackStore("a")
    track.scores = read_json(tmp_path / "museval/test/a.json")
    track.validate()
    assert [frame["time"] for frame in track.scores["targets"][0]["frames"]] == [0, 2]
    store = museval.EvalStore()
    store.add_eval_dir(tmp_path / "museval")
    theirs = store.agg_frames_tracks_scores()["vocals"]
    for ours, name in {"csdr": "SDR", "isr": "ISR", "sir": "SIR", "sar": "SAR"}.items():
        assert theirs[name] == pytest.approx(summary["vocals"][ours], abs=1e-4)


def four_stem_song(root, name="a"):
    """Its vocals and its instrumental."""
    stems = noise_stems(FOUR)
    write_stems(root / "data/test" / name, stems)
    return stems["vocals"], stems["drums"] + stems["bass"] + stems["other"]


def test_other_beside_vocals_alone_is_the_instrumental(tmp_path, evaluated, capsys):
    vocals, band = four_stem_song(tmp_path)
    write_stems(tmp_path / "out/a", {"vocals": vocals, "Other": 0.99 * band})
    args = "--data", tmp_path / "data", "--estimates", tmp_path / "out"
    summary = evaluated(*args)["summary"]
    assert list(summary) == ["vocals", "accompaniment"]
    assert summary["accompaniment"]["sdr"] == pytest.approx(40, abs=0.01)
    assert "`other` is read as the instrumental" in capsys.readouterr().err
    literal = evaluated(*args, "--literal-other")["summary"]
    assert literal["other"]["sdr"] == pytest.approx(-3, abs=0.3)


def test_data_of_vocals_and_other_holds_the_instrumental(tmp_path, evaluated, capsys):
    stems = noise_stems(FOUR)
    vocals, band = stems["vocals"], stems["drums"] + stems["bass"] + stems["other"]
    write_stems(tmp_path / "data/test/a", {"vocals": vocals, "other": band})
    write_stems(tmp_path / "two/a", {"vocals": vocals, "other": 0.9 * band})
    write_stems(tmp_path / "named/a", {"vocals": vocals, "Instrumental": 0.9 * band})
    write_stems(tmp_path / "four/a", stems)
    folders = (tmp_path / name for name in ("two", "named", "four"))
    two = evaluated("--data", tmp_path / "data", "--estimates", *folders)
    named, four = (scores["summary"] for scores in two["others"])
    assert two["summary"]["other"]["sdr"] == pytest.approx(20, abs=0.01)
    assert named["instrumental"]["sdr"] == pytest.approx(20, abs=0.01)
    assert {stem: scores["sdr"] for stem, scores in four.items()} == pytest.approx(
        {"vocals": 100, "accompaniment": 100}
    )
    assert "`other` is read as the instrumental" in capsys.readouterr().err


def test_the_instrumental_is_one_stem_under_all_its_names(tmp_path, evaluated):
    vocals, band = noise_stems().values()
    spellings = ["Instrumental", "ACCOMPANIMENT", "No_Vocals", "instrum"]
    for song, spelling in enumerate(spellings):
        write_stems(tmp_path / f"data/test/{song}", {"vocals": vocals, spellings[song - 1]: band})
        write_stems(tmp_path / f"out/{song}", {"vocals": vocals, spelling: 0.9 * band})
    scores = evaluated("--data", tmp_path / "data", "--estimates", tmp_path / "out")
    rests = [track["accompaniment"]["sdr"] for track in scores["tracks"].values()]
    assert rests == pytest.approx([20] * 4, abs=0.01)


@pytest.mark.parametrize(
    "form", ["{}_{}", "{} - {}", "test/{}-{}", "{}_({})_model_1.2", "1_{}_({})"]
)
def test_flat_estimates(tmp_path, evaluated, form):
    expected = {"...And More": 6, "song": 12, "song_2": 18, "song (instrumental)": 24}
    for song, sdr in expected.items():
        vocals, band = four_stem_song(tmp_path, song)
        for stem, audio in {"Vocals": vocals, "no_vocals": band}.items():
            path = tmp_path / "out" / form.format(song, stem)
            write_stems(path.parent, {path.name: (1 - 10 ** (-sdr / 20)) * audio})
    args = "--data", tmp_path / "data", "--estimates", tmp_path / "out", "--metrics", "sdr"
    tracks = evaluated(*args)["tracks"]
    for stem in ("vocals", "no_vocals"):
        found = {song: scores[stem]["sdr"] for song, scores in tracks.items()}
        assert found == pytest.approx(expected, abs=0.01)


def test_a_missing_flat_estimate_is_named(tmp_path, refused):
    vocals, band = four_stem_song(tmp_path)
    four_stem_song(tmp_path, "b")
    write_stems(tmp_path / "out", {"a_vocals": vocals, "a_drums": band, "b_vocals": vocals})
    message = refused("--data", tmp_path / "data", "--estimates", tmp_path / "out")
    assert "out/b_drums.wav is missing" in message


def test_several_folders_of_data_are_folded_and_scored_together(tmp_path, evaluated):
    for root in ("one", "two"):
        stems = noise_stems((*FOUR, "guitar"), seed=len(root))
        write_stems(tmp_path / root / "test" / f"{root} song", stems)
        stems["other"] = 0.9 * (stems["other"] + stems.pop("guitar"))
        write_stems(tmp_path / "out" / f"{root} song", stems)
    args = "--data", tmp_path / "one", tmp_path / "two", "--estimates", tmp_path / "out"
    tracks = evaluated(*args, "--fold", "Vocals,drums,bass")["tracks"]
    found = {song: scores["other"]["sdr"] for song, scores in tracks.items()}
    assert found == pytest.approx({"one song": 20, "two song": 20}, abs=0.01)
