import gc

import numpy as np

from echocancel._native import huge_pages
from echocancel._native.huge_pages import new_block

SIZE = 300_032  # which no canceller has


def test_blocks_are_aligned_and_share_no_byte_however_many_slabs_they_fill():
    blocks = [new_block(SIZE) for _ in range(70)]
    for number, block in enumerate(blocks):
        block[:] = number
    assert all(block.ctypes.data % 64 == 0 and len(block) == SIZE for block in blocks)
    assert all((block == number).all() for number, block in enumerate(blocks))


def test_a_block_lasts_as_long_as_any_view_of_it_and_comes_back_clean():
    keeper = new_block(SIZE)
    view = np.ndarray(100, np.float32, new_block(SIZE), 64)[10:]
    view[:] = 1
    assert not np.shares_memory(new_block(SIZE), view) and view.all()
    del view
    assert not any(block.any() for block in [keeper, new_block(SIZE), new_block(SIZE)])


def test_memory_is_given_back_when_its_last_block_has_gone():
    blocks = [new_block(SIZE) for _ in range(70)]
    del blocks
    gc.collect()
    assert not [slab for slab in huge_pages._slabs.values() if slab.size == SIZE]
