"""The sample rates of the codecs that take only some."""

_MPEG_RATES = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
# By libsndfile's names, where it has them.
_RATES = {
    "AAC": (*_MPEG_RATES, 64_000, 88_200, 96_000),
    "MPEG_LAYER_III": _MPEG_RATES,
    "OPUS": (8_000, 12_000, 16_000, 24_000, 48_000),
}


def coded_rate(codec: str, rate: int) -> int:
    """`rate` if the codec takes it. Otherwise the next higher, which loses nothing, or else its highest."""
    rates = _RATES.get(codec, (rate,))
    return next((other for other in rates if other >= rate), rates[-1])
