"""The shipped weights say where they came from, and still fit the engine."""

import re

import numpy as np
import pytest

from echocancel._native.lanes import PAIR_LIMIT
from echocancel.engine.room.suppressor.network import weights_file
from tools.train.export import read_record
from tools.train.fingerprint import fingerprint

pytestmark = pytest.mark.parametrize("name", ["echo", "noise"])


def test_each_file_records_its_commit_seed_data_and_validation_loss(name):
    record = read_record(weights_file(name))
    assert re.fullmatch("[0-9a-f]{40}", record["commit"]), "commit the recipe, and run its command again"
    assert isinstance(record["seed"], int) and len(record["data"]["sha256"]) == 64
    assert 0 < record["validation_loss"]["total"] < 0.3


def test_the_features_are_still_those_that_it_was_trained_on(name):
    with np.load(weights_file(name)) as file:
        apart = abs(fingerprint(denoising=name == "noise") - file["fingerprint"]).max(axis=0)
    # With no echo to find, the likeliest lag wanders by chance, which alone can move its feature by 0.035.
    assert apart.max() < 0.05, f"features {np.flatnonzero(apart >= 0.05)} have changed; see docs/training.md"


def test_no_two_neighbouring_weights_can_overflow_16_bits(name):
    with np.load(weights_file(name)) as file:
        pairs = [abs(file[key].astype(int)).reshape(-1, 2) for key in file if key.endswith("_weights")]
    assert np.concatenate(pairs).sum(axis=1).max() <= PAIR_LIMIT
