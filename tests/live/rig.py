"""Real sound servers for the tests and the soak. They need no root, and leave a desktop's server alone.

Each server has an `environment`. A process that gets it sees that server's devices.
"""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from ctypes.util import find_library
from importlib.util import find_spec
from pathlib import Path

import numpy as np

PATIENCE = 60  # seconds, for anything that takes a moment on an idle machine
_JACK_NAMES = 4  # JACK registers 8 servers at most, and frees a killed one's slot only for the same name


def wait_until(condition, what, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.03)
    return result


class Server:
    programs = ()
    packages = ""

    def __init__(self):
        self._stack = ExitStack()

    @classmethod
    def missing(cls):
        """What to install, or None if nothing."""
        present = find_library("portaudio") and all(map(shutil.which, cls.programs))
        return None if present else f"needs Debian's packages libportaudio2 {cls.packages}"

    def __enter__(self):
        with self._stack:
            # Not pytest's folder: the path of a socket must be short.
            self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="rig")))
            self.environment = isolated_environment(self.folder)
            self._start()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def kill(self):
        self._process.kill()
        self._process.wait()

    def run(self, *command):
        return subprocess.run(
            command, env=self._full_environment, capture_output=True, text=True, timeout=PATIENCE
        )

    @contextmanager
    def running(self, *command, **pipes):
        with (self.folder / f"{Path(command[0]).name}.log").open("a") as log:
            pipes = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log, **pipes}
            with subprocess.Popen(command, env=self._full_environment, **pipes) as process:
                try:
                    yield process
                finally:
                    process.terminate()
                    try:
                        process.wait(5)
                    except subprocess.TimeoutExpired:
                        process.kill()

    @property
    def _full_environment(self):
        return {**os.environ, **self.environment}

    def _launch(self, *command):
        return self._stack.enter_context(self.running(*command))

    def _insist(self, *command):
        def works():
            if self._process.poll() is not None:
                raise RuntimeError("".join(log.read_text() for log in self.folder.glob("*.log")))
            return self.run(*command).returncode == 0

        wait_until(works, " ".join(command))


def isolated_environment(folder):
    """Variables under which no sound server is found but one that lives in `folder`."""
    nowhere = f"unix:path={folder}/no-bus"
    return {
        "XDG_RUNTIME_DIR": str(folder),
        "XDG_CONFIG_HOME": str(folder / "config"),
        "XDG_STATE_HOME": str(folder / "state"),
        "PIPEWIRE_RUNTIME_DIR": str(folder),
        "PULSE_SERVER": f"unix:{folder}/pulse/native",
        "PULSE_COOKIE": str(folder / "cookie"),
        "JACK_DEFAULT_SERVER": "echocancel-absent",
        "JACK_NO_START_SERVER": "1",
        "JACK_NO_AUDIO_RESERVATION": "1",
        "DBUS_SESSION_BUS_ADDRESS": nowhere,
        "DBUS_SYSTEM_BUS_ADDRESS": nowhere,
    }


class JackServer(Server):
    """A dummy card at one rate only. Unless `strict`, it waits for late clients and loses nothing."""

    programs = ("jackd", "jack_lsp")
    packages = "jackd2"

    def __init__(self, rate=16_000, period=160, strict=False):
        super().__init__()
        self.rate, self.period, self._strict = rate, period, strict

    @classmethod
    def missing(cls):
        return super().missing() or (None if find_spec("jack") else "needs the Python package JACK-Client")

    @contextmanager
    def card(self, path):
        script, pipe = Path(__file__).with_name("virtual_card.py"), subprocess.PIPE
        with self.running(sys.executable, script, path, stdin=pipe, stdout=pipe) as process:
            assert process.stdout.readline()
            yield

    @contextmanager
    def room(self, response=(0.0,), near=()):
        """Add the devices of `virtual_room.py`. Yields a function that reads one of its tracks, so far."""
        folder = Path(tempfile.mkdtemp(dir=self.folder))
        np.savez(folder / "scene.npz", response=np.float32(response), near=np.float32(near))
        command = (sys.executable, "-P", str(Path(__file__).with_name("virtual_room.py")), str(folder))
        with self.running(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            if not process.stdout.readline():
                raise RuntimeError((self.folder / f"{Path(sys.executable).name}.log").read_text())
            try:
                yield lambda track, start=0: np.fromfile(folder / track, np.float32, offset=4 * start)
            finally:
                if self._process.poll() is None:  # a client that leaves unannounced stalls the server
                    process.stdin.close()
                    process.wait(PATIENCE)

    def _start(self):
        self.environment["JACK_DEFAULT_SERVER"] = name = self._claim_name()
        # In --sync mode JACK waits ten times the timeout for a client, even for one that is leaving.
        timing = ["--realtime"] if self._strict else ["--no-realtime", "--sync", "--timeout", "150"]
        driver = ["-d", "dummy", "-r", str(self.rate), "-p", str(self.period)]
        self._command = ["jackd", "-n", name, "--port-max", "64", *timing, *driver]
        self._stack.callback(self._tidy_after_kill)
        self._process = self._launch(*self._command)
        self._insist("jack_lsp")

    def _claim_name(self):
        def free_name():
            for index in range(_JACK_NAMES):
                name = f"echocancel-test-{os.getuid()}-{index}"
                lock = Path("/tmp", f"{name}.lock").open("w")  # noqa: SIM115
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    lock.close()
                else:
                    self._stack.enter_context(lock)
                    return name

        return wait_until(free_name, "another test run to finish with JACK")

    def _tidy_after_kill(self):
        """A killed server leaves its shared memory behind, and the next of its name removes it."""
        if self._process.returncode < 0:
            with self.running(*self._command) as self._process:
                self._insist("jack_lsp")
        for semaphore in Path("/dev/shm").glob(f"jack_sem.*_{self.environment['JACK_DEFAULT_SERVER']}_*"):
            semaphore.unlink()  # of clients that outlived it


class PulseServer(Server):
    """The default source `mic` hears the default sink `speaker`, and `talker` hears the sink `mouth`."""

    programs = ("pulseaudio", "pactl", "pacat")
    packages = "pulseaudio pulseaudio-utils libasound2-plugins"
    rate = 16_000
    _sink_options = ("norewinds=1",)  # or an idle sink runs 2 s ahead

    @classmethod
    def missing(cls):
        plugin = "alsa-lib/libasound_module_pcm_pulse.so"
        found = [*Path("/usr").glob(f"lib*/{plugin}"), *Path("/usr").glob(f"lib*/*/{plugin}")]
        return super().missing() or (None if found else "needs Debian's package libasound2-plugins")

    def sources(self):
        return [
            line.split("\t")[1] for line in self.run("pactl", "list", "short", "sources").stdout.splitlines()
        ]

    def add_source(self, name, sink):
        """Returns the number of its module."""
        arguments = (f"source_name={name}", f"master={sink}.monitor", "channels=1", "channel_map=mono")
        module = self.run("pactl", "load-module", "module-remap-source", *arguments).stdout.strip()
        wait_until(lambda: name in self.sources(), f"the source {name}")
        return module

    def playing(self, sink, samples):
        """Another program plays `samples`."""
        path = self.folder / f"{sink}.raw"
        np.float32(samples).tofile(path)
        return self.running("pacat", "--playback", f"--device={sink}", *self._raw, str(path))

    def recording(self, source, path):
        """Another program records to `path`, as raw float32."""
        return self.running("pacat", "--record", f"--device={source}", *self._raw, str(path))

    @property
    def _raw(self):
        return "--raw", "--format=float32le", "--channels=1", f"--rate={self.rate}", "--latency-msec=100"

    def _start(self):
        self._start_daemons()
        self._insist("pactl", "info")
        for sink, source in (("speaker", "mic"), ("mouth", "talker")):
            layout = (f"rate={self.rate}", "channels=1", "format=float32le", *self._sink_options)
            self._insist("pactl", "load-module", "module-null-sink", f"sink_name={sink}", *layout)
            wait_until(lambda sink=sink: f"{sink}.monitor" in self.sources(), f"the sink {sink}")
            self.add_source(source, sink)
        for kind, name in (("sink", "speaker"), ("source", "mic")):
            self._insist("pactl", f"set-default-{kind}", name)
            wait_until(lambda k=kind, n=name: self.run("pactl", f"get-default-{k}").stdout.strip() == n, name)

    def _start_daemons(self):
        options = ("--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm=yes")
        self._process = self._launch("pulseaudio", "-n", *options, "--load=module-native-protocol-unix")


class PipeWireServer(PulseServer):
    programs = ("pipewire", "pipewire-pulse", "wireplumber", "pactl", "pacat")
    packages = "pipewire pipewire-pulse wireplumber pulseaudio-utils libasound2-plugins"
    _sink_options = ()

    def _start_daemons(self):
        clock = f"default.clock.rate = {self.rate}"
        hardware = ("alsa_monitor", "v4l2_monitor", "libcamera_monitor")
        settings = {
            "pipewire/pipewire.conf.d/rate.conf": f"context.properties = {{ {clock} }}",
            # No hardware and no D-Bus: for WirePlumber 0.4, then for 0.5.
            "wireplumber/main.lua.d/89-bare.lua": "".join(f"{name}.enabled = false\n" for name in hardware)
            + 'default_access.properties["enable-flatpak-portal"] = false',
            "wireplumber/bluetooth.lua.d/90-enable-all.lua": "",
            "wireplumber/wireplumber.conf.d/bare.conf": "wireplumber.profiles = { main = { "
            "hardware.audio = disabled, hardware.bluetooth = disabled, hardware.video-capture = disabled } }",
        }
        for name, text in settings.items():
            path = self.folder / "config" / name
            path.parent.mkdir(parents=True)
            path.write_text(text + "\n")
        self._process = self._launch("pipewire")
        wait_until((self.folder / "pipewire-0").exists, "PipeWire")
        self._launch("wireplumber")
        self._launch("pipewire-pulse")
