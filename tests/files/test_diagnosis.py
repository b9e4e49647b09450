import numpy as np
import pytest

from tests.files.calls import RATE, call, clean, lost
from tests.signals import noise

FAR, MIC = call()
OTHER = call(seed=3)[0]
HISS = noise(np.random.default_rng(0), len(FAR), -75)
CEILING = np.quantile(np.abs(MIC), 0.97)

CALLS = {
    "clean": (FAR, MIC, []),
    "double talk": (FAR, MIC + OTHER, []),
    "very quiet": (FAR / 1000, MIC / 1000, []),
    "floats above full scale": (FAR, 7 * MIC / np.abs(MIC).max(), []),
    "microphone started just late": (FAR, MIC[RATE // 4 :], []),
    "a bare delay that slips below zero": (FAR, lost(np.pad(FAR / 2, (80, 0)), 3, 0.012), []),
    "swapped": (MIC, FAR, ["swapped"]),
    "swapped and started apart": (MIC, np.pad(FAR, (3 * RATE, 0)), ["swapped"]),
    "swapped bare delay": (np.pad(FAR / 2, (800, 0)), FAR, ["swapped"]),
    "the same twice": (MIC, MIC, ["same_file"]),
    "digital silence as far end": (0 * FAR, MIC, ["silent_far"]),
    "hiss as far end": (HISS, MIC, ["silent_far"]),
    "muted microphone": (FAR, 0 * MIC, ["silent_mic"]),
    "another call": (FAR, OTHER, ["no_echo"]),
    "a moment": (FAR[:3000], OTHER[:3000], ["too_short"]),
    "clipped at full scale": (FAR, (MIC / CEILING).clip(-1, 1), ["clipping"]),
    "clipped, then turned down": (FAR, (MIC / CEILING).clip(-1, 1) / 3, ["clipping"]),
    "NaN": (FAR, np.where(np.arange(len(MIC)) == RATE, np.nan, MIC), ["bad_samples"]),
}


@pytest.mark.parametrize("suppression", ["off", "normal"])
@pytest.mark.parametrize("name", CALLS)
def test_warns_of_the_cause_and_nothing_else(tmp_path, name, suppression):
    far, mic, expected = CALLS[name]
    summary, _ = clean(tmp_path, far, mic, suppression=suppression)
    assert [finding.code for finding in summary.warnings] == expected


def test_gives_no_figures_for_an_echo_that_is_not_there(tmp_path):
    summary, _ = clean(tmp_path, FAR, OTHER)
    assert (summary.delay_ms, summary.drift_ppm, summary.echo_removed_db) == (None, None, None)
