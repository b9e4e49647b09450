"""Try an installed wheel as a user would, on whichever system and Python this runs on.

    python -I tools/release/trial.py [--save FILE] [--against FILE] [--cleaned WAV]

It cleans the sample call through the Python interface, `process`, pipes and `batch`, and as M4A if PyAV is
installed. --save keeps the outputs, and --against holds them to those that another system saved. The file
imports nothing of the clone, so that it needs no more than the wheel does.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf

import echocancel
from echocancel._native import library

SAMPLES = Path(__file__).absolute().parents[2] / "samples"
RATE = 16_000
LEAST_AGREEMENT_DB = 40  # under the microphone. Rounding alone gives over 60.
_ECHO_ALONE, _DOUBLE_TALK = slice(4 * RATE, 7 * RATE), slice(7 * RATE, 12 * RATE)
_LEAST_REMOVED_DB, _MOST_LOST_DB = 25, 3
_PATIENCE_SECONDS = 300
_PIPE_CLOSED = 141
# Each compiled entry that users reach. It runs in a process of its own, since a process has one CPU variant,
# and in a thread with the small stack that musl gives by default.
_ENGINES = """
import threading, numpy
from concurrent.futures import ThreadPoolExecutor
from echocancel import cancel
from echocancel.filters import BSMPAPA

far, mic = numpy.load("call.npy")
threading.stack_size(128 << 10)
with ThreadPoolExecutor(1) as thread:
    outputs = {
        "room": thread.submit(cancel, far, mic, 16000),
        "denoised": thread.submit(cancel, far, mic, 16000, noise_suppression=True),
        "line": thread.submit(cancel, far, mic, 16000, profile="line"),
        "paper": thread.submit(BSMPAPA(length=2048).process, far, mic),
    }
numpy.savez("engines.npz", **{name: out.result() for name, out in outputs.items()})
"""
# Each system has its own way to hand a worker its pipe, and this one dies before it has taken that.
_LOST_WORKER = """
import multiprocessing, os, time
from echocancel.files.executors import local_pool

with local_pool(1) as pool:
    task = pool.submit(abs, -3)
    while not (workers := multiprocessing.active_children()):
        time.sleep(0.001)
    os.kill(workers[0].pid, 9)
    print(task.result())
"""


def sample(part: str) -> np.ndarray:
    return sf.read(SAMPLES / f"call_{part}.wav", dtype="float32")[0]


def ratio_db(signal: np.ndarray, other: np.ndarray) -> float:
    with np.errstate(divide="ignore"):
        return float(20 * np.log10(np.std(signal) / np.std(other)))


def insist(holds: bool, finding: str) -> None:
    print(f"{'ok' if holds else 'FAILED':6} {finding}", flush=True)
    if not holds:
        sys.exit(1)


def check_cleaned(name: str, out: np.ndarray) -> None:
    """`out` must be the sample call, with its echo gone and its near voice still there."""
    removed = ratio_db(sample("mic")[_ECHO_ALONE], out[_ECHO_ALONE])
    lost = ratio_db(sample("near")[_DOUBLE_TALK], out[_DOUBLE_TALK])
    finding = f"{name}: {removed:.1f} dB of echo removed, {lost:.1f} dB of voice lost"
    insist(removed > _LEAST_REMOVED_DB and abs(lost) < _MOST_LOST_DB, finding)


def check_agreement(name: str, ours: np.ndarray, theirs: np.ndarray, mic: np.ndarray) -> None:
    agreement = ratio_db(mic, ours - theirs)
    finding = "the same bits" if np.array_equal(ours, theirs) else f"{agreement:.0f} dB under the microphone"
    insist(agreement >= LEAST_AGREEMENT_DB, f"{name}: {finding}")


def python(*arguments: str | Path, given: bytes = b"", **environment: str) -> bytes:
    """Run this interpreter between pipes, and return its standard output."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, input=given, capture_output=True, env=os.environ | environment, timeout=_PATIENCE_SECONDS
    )
    if done.returncode:
        sys.exit(f"{command} ended with {done.returncode}:\n{done.stderr.decode(errors='replace')}")
    return done.stdout


def command(*arguments: str | Path, given: bytes = b"") -> bytes:
    return python("-m", "echocancel", *arguments, given=given)


def try_engines() -> dict[str, np.ndarray]:
    """The outputs of every CPU variant that this machine can run."""
    np.save("call.npy", np.stack([sample("far"), sample("mic")]))
    outputs: dict[str, np.ndarray] = {}
    loaded: Any = library.loaded()
    for variant in (name for name in loaded.manifest["variants"] if name in loaded.supported):
        python("-c", _ENGINES, ECHOCANCEL_CPU=variant)
        with np.load("engines.npz") as results:
            outputs |= {f"{variant} {name}": out for name, out in results.items()}
        check_cleaned(f"cancel, {variant}", outputs[f"{variant} room"])
    return outputs


def try_commands() -> np.ndarray:
    """The output of `process`. Pipes and `batch` must give the very same samples."""
    far, mic, out = SAMPLES / "call_far.wav", SAMPLES / "call_mic.wav", "nettoyé.wav"
    command("process", far, mic, out, "--state", "room.npz")
    check_cleaned("process", cleaned := sf.read(out, dtype="float32")[0])
    command("process", far, mic, out, "--state", "room.npz")
    check_cleaned("process, from a saved state and over its older files", sf.read(out)[0])
    # A piped input has no length, so the header gives none, and whatever follows the audio is read as audio.
    piped = sf.read(io.BytesIO(command("process", far, "-", "-", "--two-pass", given=mic.read_bytes())))[0]
    insist(np.array_equal(piped, cleaned), f"WAV through pipes: {len(piped)} samples, of {len(cleaned)}")
    both = np.stack([sf.read(end, dtype="int16")[0] for end in (far, mic)], axis=1).tobytes()
    options = "--raw", f"s16le,{RATE},2", "--far-channel", "1", "--two-pass"
    bare = command("process", "-", "-", "-", *options, given=both)
    insist(np.array_equal(np.frombuffer(bare, "<i2") / 2**15, cleaned), "headerless audio through pipes")
    command("batch", SAMPLES, "batch", "--jobs", "2")
    insist(np.array_equal(sf.read("batch/call_clean.wav")[0], cleaned), "batch")
    insist(python("-c", _LOST_WORKER).strip() == b"3", "a batch's worker that dies as it starts is replaced")
    return cleaned


def try_closed_pipe() -> None:
    """The program that reads the output leaves first."""
    words = [sys.executable, "-m", "echocancel", "process", "-", "-", "-", "--raw", f"s16le,{RATE},2"]
    pipe = subprocess.PIPE
    with subprocess.Popen([*words, "--far-channel", "1"], stdin=pipe, stdout=pipe, stderr=pipe) as process:
        assert process.stdin and process.stdout and process.stderr
        process.stdout.close()
        with process.stdin:
            process.stdin.write(bytes(1_000))
        errors = process.stderr.read()
    finding = f"a closed pipe: exit code {process.returncode} {errors.decode(errors='replace')}"
    insist(process.returncode == _PIPE_CLOSED and not errors, finding.strip())


def try_m4a() -> None:
    """With a silent far end and no suppression, `process` only converts."""
    import av

    sf.write("silence.wav", np.zeros(RATE), RATE)
    command("process", "silence.wav", SAMPLES / "call_mic.wav", "mic.m4a", "--suppression", "off")
    command("process", SAMPLES / "call_far.wav", "mic.m4a", "from-m4a.wav")
    check_cleaned(f"M4A, through PyAV {av.__version__}", sf.read("from-m4a.wav")[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--save", type=Path, metavar="FILE")
    parser.add_argument("--against", type=Path, metavar="FILE")
    parser.add_argument("--cleaned", type=Path, metavar="WAV", help="only check this cleaned sample call")
    args = parser.parse_args()
    if args.cleaned:
        check_cleaned(args.cleaned.name, sf.read(args.cleaned)[0])
        return
    print(f"echocancel {echocancel.__version__} on {sys.platform}, Python {sys.version.split()[0]}")
    insist(library.PACKAGE.parent != SAMPLES.parent, f"it is installed in {library.PACKAGE.parent.name}")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        outputs: dict[str, Any] = try_engines() | {"process": try_commands()}
        try_closed_pipe()
        try_m4a()
    if args.save:
        with args.save.open("wb") as file:
            np.savez(file, **outputs)
    if args.against:
        with np.load(args.against) as saved:
            for name, out in outputs.items():
                # A CPU variant that the other system lacks is held to the one that it has.
                alike = name if name in saved else next(n for n in saved if n.endswith(name.split()[-1]))
                check_agreement(f"{name}, against {args.against.stem}", out, saved[alike], sample("mic"))


if __name__ == "__main__":
    main()
