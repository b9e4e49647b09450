import numpy as np
import pytest

from echocancel.engine.room.suppressor.bands import BANDS, ROWS, new_bands, pool, spread
from tools.compile.standalone import standalone


@pytest.mark.parametrize("bins", [80, 110, 160, 440, 960])
def test_pooling_gives_each_bands_mean(bins):
    bands, rows, means = new_bands(bins), np.zeros((ROWS, 16), np.float32), np.zeros(BANDS, np.float32)
    values = np.pad(np.random.default_rng(0).random(bins), (0, -bins % 16))
    np.add.at(rows, bands.row_of, values.reshape(-1, 16))
    pooled(bands, rows, means)
    assert means == pytest.approx(np.bincount(bands.band_of, values, BANDS) * bands.inverse_widths, rel=1e-5)


@pytest.mark.parametrize("bins", [80, 110, 160, 440, 960])
def test_spreading_gives_each_bin_its_bands_value(bins):
    bands, by_bin = new_bands(bins), np.zeros(bins + -bins % 16, np.float32)
    spread_out(bands, np.arange(BANDS, dtype=np.float32), by_bin)
    assert by_bin.tolist() == bands.band_of.tolist()


@standalone
def spread_out(bands, by_band, by_bin):
    spread(bands, by_band, by_bin)


@standalone
def pooled(bands, rows, means):
    pool(bands, rows, means)
