"""The fast ways to a stretch of a file must give the very samples that the slow way does."""

import numpy as np
import pytest
import soundfile

from jaxsep.audio import decode
from jaxsep.audio.decoders import flac, ogg, vorbis
from jaxsep.errors import UserError
from tests.audio.helpers import encode, music
from tests.helpers import noise

RATE, FRAMES = 44100, 300_001


def song(channels):
    """Clicks make short Vorbis blocks among the long ones, and silence makes equal packets."""
    audio = music(channels, FRAMES) + 0.1 * noise(channels, FRAMES)
    audio[:, ::7001] = 0.9
    audio[:, 120_000:170_000] = 0
    return audio


def written(path, channels=2):
    soundfile.write(path, song(channels).T, RATE)
    return path


def stretch(path, start, frames):
    return decode.read_stretch(path, decode.probe(path), start, frames)


def pages_of(path):
    with open(path, "rb") as file:
        return list(ogg.pages(file, 0))


def page_bytes(page, **changes):
    """The page with other flags, position, number or contents, and the checksum to match."""
    page = page._replace(**changes)
    head = page.header[:5] + bytes([page.flags]) + page.granule.to_bytes(8, "little", signed=True)
    head += page.header[14:18] + page.number.to_bytes(4, "little")
    tail = bytes([len(page.segments)]) + page.segments + page.body
    return head + ogg.checksum(head + bytes(4) + tail) + tail


def assert_fast_and_exact(path, stretches):
    whole, info = soundfile.read(path, dtype="float32", always_2d=True)[0].T, decode.probe(path)
    with open(path, "rb") as file:
        for start, frames in stretches:
            part = vorbis.read_stretch(file, info, start, frames)
            assert part is not None
            np.testing.assert_allclose(part, whole[:, start : start + frames], atol=2e-6, rtol=0)


@pytest.mark.parametrize("channels", [1, 2])
def test_vorbis_is_exact_at_page_edges_in_silence_and_at_the_end(tmp_path, channels):
    path = written(tmp_path / "a.ogg", channels)
    edges = [page.granule for page in pages_of(path) if page.granule > 0]
    stretches = [(edge + shift, 2) for edge in edges[1:-1] for shift in (-2, -1, 0, 1)]
    stretches += [(100_000, 90_000), (140_000, 9), (FRAMES - 1, 1), (edges[0], FRAMES - edges[0])]
    assert_fast_and_exact(path, stretches)


def test_vorbis_packets_may_span_pages(tmp_path):
    path = written(tmp_path / "a.ogg")
    pages = []
    for page in pages_of(path):
        if page.granule > 0 and page.flags == 0 and page.segments[0] == 255:
            pages.append(page._replace(granule=-1, segments=b"\xff", body=page.body[:255]))
            page = page._replace(flags=1, segments=page.segments[1:], body=page.body[255:])
        pages.append(page)
    assert len(pages) > len(pages_of(path)) + 3
    path.write_bytes(b"".join(page_bytes(page, number=n) for n, page in enumerate(pages)))
    assert_fast_and_exact(path, [(start, 30_000) for start in range(40_000, 260_000, 9001)])


def test_what_the_fast_way_cannot_place_is_read_the_slow_way(tmp_path):
    plain = written(tmp_path / "plain.ogg")
    late = [page_bytes(p, granule=p.granule + 5000 * (p.granule > 0)) for p in pages_of(plain)]
    (broadcast := tmp_path / "late.ogg").write_bytes(b"".join(late))
    opus = encode(tmp_path / "a.opus", [song(2)], 48000, "ogg", "libopus")
    surround = written(tmp_path / "six.ogg", 6)
    for path, start in [(plain, 0), (broadcast, 90_000), (opus, 90_000), (surround, 90_000)]:
        expected = decode.read(path, start=start, frames=5000)[0]
        np.testing.assert_array_equal(stretch(path, start, 5000), expected)


@pytest.mark.parametrize("fault", ["flipped", "missing", "misplaced"])
def test_a_faulty_page_is_not_decoded_the_fast_way(tmp_path, fault):
    path = written(tmp_path / "a.ogg")
    info, data, page = decode.probe(path), path.read_bytes(), pages_of(path)[6]
    faulty = {
        "flipped": data[page.offset : page.end - 1] + bytes([data[page.end - 1] ^ 1]),
        "missing": b"",
        "misplaced": page_bytes(page, granule=page.granule + 1),
    }
    path.write_bytes(data[: page.offset] + faulty[fault] + data[page.end :])
    with open(path, "rb") as file:
        assert vorbis.read_stretch(file, info, pages_of(path)[4].granule, 60_000) is None


def test_a_file_cut_short_after_it_was_listed_is_named(tmp_path):
    info = decode.probe(path := written(tmp_path / "cut.ogg"))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(UserError, match=r"cut\.ogg is truncated"):
        decode.read_stretch(path, info, 90_000, 100)


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff"])
def test_16_bit_samples_are_the_floats_that_libsndfile_gives(tmp_path, suffix):
    every = np.arange(-(2**15), 2**15, dtype=np.int16)
    soundfile.write(path := tmp_path / f"a.{suffix}", np.c_[every, every[::-1]], RATE, "PCM_16")
    expected = soundfile.read(path, dtype="float32")[0].T
    np.testing.assert_array_equal(stretch(path, 1, len(every) - 1), expected[:, 1:])


@pytest.mark.skipif(flac.miniaudio is None, reason="needs miniaudio")
@pytest.mark.parametrize("channels", [1, 2, 6])
def test_16_bit_flac_is_exact_the_fast_way(tmp_path, channels):
    path = written(tmp_path / "a.flac", channels)
    whole, info = soundfile.read(path, dtype="float32", always_2d=True)[0].T, decode.probe(path)
    for start, frames in [(0, FRAMES), (4095, 2), (100_000, 50_000), (140_000, 9), (FRAMES - 1, 1)]:
        with open(path, "rb") as file:
            part = flac.read_stretch(file, info, start, frames)
        np.testing.assert_array_equal(part, whole[:, start : start + frames])


def test_24_bit_flac_keeps_its_bits(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", song(2).T, RATE, "PCM_24")
    wanted = soundfile.read(path, dtype="float32")[0].T[:, 500:900]
    np.testing.assert_array_equal(stretch(path, 500, 400), wanted)


def test_damage_in_flac_shifts_nothing_in_a_stretch(tmp_path):
    path, random = written(tmp_path / "a.flac"), np.random.default_rng(0)
    intact, info, whole = path.read_bytes(), decode.probe(path), decode.read(path)[0]
    for _ in range(30):
        at, size = random.integers([10_000, 1], [len(intact) - 30_000, random.choice([9, 20_000])])
        path.write_bytes(intact[:at] + random.bytes(size) + intact[at + size :])
        start, frames = map(int, random.integers(1, FRAMES // 2, 2))
        part = decode.read_stretch(path, info, start, frames)
        assert ((part == whole[:, start : start + frames]) | (part == 0)).all()
