import numpy as np
import pytest

from echocancel._native.lanes import load, store, zeros
from echocancel.engine.room.suppressor.band_powers import ERROR, new_band_powers
from echocancel.engine.room.suppressor.release import new_release, released
from tools.compile.standalone import standalone


@standalone
def step(release, powers, shares, ceiling):
    near, voice = released(release, powers, 0, load(shares, 0), load(shares, 1), ceiling)
    store(shares, 0, near)
    store(shares, 1, voice)


def last_shares(*steps):
    """Each step is the networks' share, the band's power, and the ceiling."""
    release, powers, shares = new_release(denoising=False), new_band_powers(160), zeros(2, 16)
    for shares[:], powers.means[ERROR], ceiling in steps:
        step(release, powers, shares, ceiling)
    return shares[:, 0]


def test_shares_rise_at_once():
    assert last_shares((0.1, 1, 1.0), (0.8, 100, 1.0)) == pytest.approx([0.8, 0.8])


def test_shares_take_a_fifth_of_a_second_to_fall_by_20_db():
    shares = last_shares((1, 1, 1.0), *[(0, 1, 1.0)] * 20)
    assert 20 * np.log10(shares) == pytest.approx([-20, -20], abs=2)


def test_a_loud_sound_after_a_word_comes_out_quieter_than_the_word():
    assert np.all(100 * last_shares((1, 1, 1.0), (0, 100, 1.0)) ** 2 < 1)


def test_a_near_share_that_the_ceiling_cut_does_not_come_back():
    near, voice = last_shares((1, 1, 1.0), (0, 1, 0.01), (0, 1, 1.0))
    assert near < 0.01
    assert voice > 0.8
