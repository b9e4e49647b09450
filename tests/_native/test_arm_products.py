"""The integer products have code of their own for ARM, which runs here in an emulator."""

import os
import shutil
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest

from echocancel._native.lanes import PAIR_LIMIT
from tools.compile.machine_code import _object
from tools.compile.simd.products import PRODUCTS, products_for
from tools.compile.targets import TARGETS

pytestmark = pytest.mark.slow

PRODUCT = """
declare <16 x i32> @{name}({kind}, {kind})
define void @product(ptr %data) nounwind {{
  %second = getelementptr {kind}, ptr %data, i64 1
  %x = load {kind}, ptr %data, align 16
  %y = load {kind}, ptr %second, align 16
  %sums = call <16 x i32> @{name}({kind} %x, {kind} %y)
  store <16 x i32> %sums, ptr %data, align 16
  ret void
}}
"""
# Linux's read, write and exit: two vectors come from standard input, and their product goes out.
START = """
.globl _start
_start:
  sub sp, sp, 128
  mov x0, 0; mov x1, sp; mov x2, 128; mov x8, 63; svc 0
  mov x0, sp; bl product
  mov x0, 1; mov x1, sp; mov x2, 64; mov x8, 64; svc 0
  mov x0, 0; mov x8, 93; svc 0
"""


def operands(name, rng):
    if name == "dot_twos":
        return rng.integers(-32767, 32768, (2, 32), np.int16)
    most = PAIR_LIMIT // 2
    return rng.integers(0, 256, 64, np.uint8), rng.integers(-most, most + 1, 64, np.int8)


@pytest.mark.parametrize("name", PRODUCTS)
def test_arm_gives_the_exact_sums(name, tmp_path):
    pytest.importorskip("ziglang")
    if not shutil.which("qemu-aarch64"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("qemu-user is not installed")
    module = llvm.parse_assembly(PRODUCT.format(name=name, kind=PRODUCTS[name]))
    module.link_in(llvm.parse_assembly(products_for("aarch64")))
    (tmp_path / "code.o").write_bytes(_object(module, TARGETS["linux-aarch64"], "generic"))
    (tmp_path / "start.s").write_text(START)
    link = "cc", "-target", "aarch64-linux-none", "-nostdlib", "-static", "start.s", "code.o", "-o", "program"
    subprocess.run([sys.executable, "-m", "ziglang", *link], cwd=tmp_path, check=True)
    for seed in range(10):
        x, y = operands(name, np.random.default_rng(seed))
        sums = subprocess.check_output(
            ["qemu-aarch64", tmp_path / "program"], input=x.tobytes() + y.tobytes()
        )
        assert (
            np.frombuffer(sums, np.int32).tolist() == (x.astype(int) * y).reshape(16, -1).sum(axis=1).tolist()
        )
