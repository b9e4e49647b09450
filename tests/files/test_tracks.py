"""`tracks`, and `process` on two of them: people at a synthetic table, who take turns and overlap."""

import json
from functools import cache, partial

import numpy as np
import pytest
import soundfile as sf
import soxr
from scipy.signal import butter, fftconvolve, sosfilt

from echocancel.cli import main
from tests.signals import noise, ratio_db, room, speech

RATE, TURN = 16000, 4


@cache
def table(people):
    """Return (people, frames) of each one's own voice, and of their tracks. Later turns overlap."""
    rng, time = np.random.default_rng(people), np.arange(2 * people * TURN * RATE) / RATE
    talks = [
        (time - TURN * who) % (people * TURN) < TURN + 0.7 * (time > TURN * people) for who in range(people)
    ]
    own = np.array([speech(rng, time[-1] + 1 / RATE, RATE, -24) * each for each in talks])
    tracks = own + [noise(rng, len(time), -75) for _ in own]
    for who, other in np.argwhere(~np.eye(people, dtype=bool)):
        tracks[who] += fftconvolve(own[other], np.r_[np.zeros(60), 0.15 * room(rng, RATE, 0.3)])[: len(time)]
    return own, tracks


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    printed = capsys.readouterr()
    return json.loads(printed.out) if "--json" in arguments else (ended.value.code, printed.err)


def expect_cleaned(own, track, out, removed_db=15):
    quiet = fftconvolve(own != 0, np.ones(RATE // 2))[: len(own)] < 0.5
    assert len(out) == len(track)
    assert ratio_db(track[quiet], out[quiet]) > removed_db
    assert abs(ratio_db(own[own != 0], out[own != 0])) < 0.5
    assert ratio_db(own[own != 0], (own - out)[own != 0]) > 18


def test_each_channel_of_one_file_loses_the_others(tmp_path, capsys):
    own, tracks = table(3)
    sf.write(tmp_path / "table.wav", tracks.T, RATE, "PCM_24")
    options = "--out", tmp_path / "clean", "--json", "--report", tmp_path / "run.svg"
    summary = run(capsys, "tracks", tmp_path / "table.wav", *options)
    assert sf.info(tmp_path / "clean/table.wav").subtype == "PCM_24"
    for each in zip(own, tracks, sf.read(tmp_path / "clean/table.wav")[0].T, strict=True):
        expect_cleaned(*each)
    assert [(len(track["others"]), track["warnings"]) for track in summary["tracks"]] == [(2, [])] * 3
    assert "channel 3" in (tmp_path / "run.svg").read_text()


def test_a_rumble_that_all_microphones_hear_is_nobodys_turn(tmp_path, capsys):
    own, tracks = table(2)
    time = np.arange(tracks.shape[1]) / RATE
    rumble = 0.05 * np.sin(2 * np.pi * 12 * time) * np.sin(np.pi * time / 3) ** 2
    sf.write(tmp_path / "table.wav", (tracks + rumble).T, RATE, "PCM_24")
    assert run(capsys, "tracks", tmp_path / "table.wav", "--out", tmp_path / "clean")[0] == 0
    audible = partial(sosfilt, butter(4, 100, "highpass", fs=RATE, output="sos"))
    outs = sf.read(tmp_path / "clean/table.wav")[0].T
    for voice, track, out in zip(own, tracks, outs, strict=True):
        expect_cleaned(audible(voice) * (voice != 0), audible(track), audible(out), removed_db=28)


def test_others_go_while_two_of_them_talk_at_once(tmp_path, capsys):
    own, tracks = table(3)
    sf.write(tmp_path / "table.wav", tracks.T, RATE, "PCM_24")
    assert run(capsys, "tracks", tmp_path / "table.wav", "--out", tmp_path / "clean")[0] == 0
    both, out = (own[1] != 0) & (own[2] != 0), sf.read(tmp_path / "clean/table.wav")[0][:, 0]
    assert ratio_db(tracks[0][both], out[both]) > 25


def test_tracks_may_start_apart_drift_and_differ_in_rate_level_and_format(tmp_path, capsys):
    own, tracks = table(2)

    def as_recorded(audio):
        return 0.2 * soxr.resample(np.r_[np.zeros(round(2.7 * RATE)), audio], RATE, 22050 * (1 + 80e-6))

    sf.write(tmp_path / "host.wav", tracks[0], RATE)
    with sf.SoundFile(tmp_path / "guest.flac", "w", 22050, 1, "PCM_24") as file:
        file.artist = "Guest"
        file.write(as_recorded(tracks[1]))
    assert (
        run(capsys, "tracks", tmp_path / "host.wav", tmp_path / "guest.flac", "--out", tmp_path / "clean")[0]
        == 0
    )
    expect_cleaned(own[0], tracks[0], sf.read(tmp_path / "clean/host.wav")[0])
    with sf.SoundFile(tmp_path / "clean/guest.flac") as file:
        assert (file.samplerate, file.artist) == (22050, "Guest")
        guest = as_recorded(own[1])
        expect_cleaned(guest * (np.abs(guest) > 1e-6), as_recorded(tracks[1]), file.read())


@pytest.mark.parametrize("flag", ["--line-up", "--no-line-up"])
def test_process_keeps_the_owners_voice_and_points_to_tracks(flag, tmp_path, capsys):
    own, tracks = table(2)
    sf.write(both := tmp_path / "both.wav", tracks.T, RATE)
    summary = run(capsys, "process", both, both, tmp_path / "out.wav", "--mic-channel", 1, flag, "--json")
    expect_cleaned(own[0], tracks[0], sf.read(tmp_path / "out.wav")[0])
    assert [(each["code"], "echocancel tracks" in each["remedy"]) for each in summary["warnings"]] == [
        ("crosstalk", True)
    ]


@pytest.mark.parametrize(("second", "code"), [(1, "no_echo"), (0, "same_file")])
def test_tracks_that_hold_no_other_voice_are_left_as_they_are(second, code, tmp_path, capsys):
    own = table(2)[0]
    for name, audio in ("a.wav", own[0]), ("b.wav", own[second]):
        sf.write(tmp_path / name, audio, RATE)
    summary = run(
        capsys, "tracks", tmp_path / "a.wav", tmp_path / "b.wav", "--out", tmp_path / "clean", "--json"
    )
    assert np.array_equal(sf.read(tmp_path / "clean/a.wav")[0], sf.read(tmp_path / "a.wav")[0])
    assert [each["code"] for each in summary["tracks"][0]["warnings"]] == [code]


@pytest.mark.parametrize(
    ("names", "out", "cause"),
    [
        (["a.wav"], "clean", "which is mono"),
        (["a.wav", "a.wav"], "clean", "given twice"),
        (["a.wav", "-"], "clean", "is a pipe"),
        (["a.wav", "none.wav"], "clean", "no such file"),
        (["a.wav", "b.wav"], ".", "it is also the track"),
        (["a.wav", "more/a.wav"], "clean", "it is also the output for a.wav"),
        (["a.wav", "b.wav"], "b.wav", "it is a file"),
        ([f"{n}.wav" for n in range(17)], "clean", "limit of 16"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(names, out, cause, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "more").mkdir()
    for name in "a.wav", "b.wav", "more/a.wav":
        sf.write(name, table(2)[1][0][:RATE], RATE)
    status, error = run(capsys, "tracks", *names, "--out", out)
    assert status == 2 and cause in error
    assert len(list(tmp_path.rglob("*.wav"))) == 3


def test_channels_are_picked_by_lists_and_a_repeated_option_adds_to_them(tmp_path, capsys):
    sf.write(
        card := tmp_path / "card.wav",
        np.outer(noise(np.random.default_rng(0), RATE, -30), [0, 1, 2, 3, 0]),
        RATE,
    )
    command = "process", card, card, tmp_path / "out.wav", "--far-channel", 5, "--mic-channel", "4,2"
    assert run(capsys, *command, "--mic-channel", 3, "--json")["channels"] == 3
    levels = sf.read(tmp_path / "out.wav")[0].std(axis=0)
    assert levels / levels[1] == pytest.approx([3, 1, 2], rel=0.02)
    assert (
        run(capsys, *command, "--beamform", "--json")["channels"]
        == sf.info(tmp_path / "out.wav").channels
        == 1
    )
    for bad, cause in ("2", "twice"), ("6", "no channel 6"), ("1-3", "numbers with commas"):
        assert cause in run(capsys, *command, "--mic-channel", bad)[1]
