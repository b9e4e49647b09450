"""The table of mechanisms keeps up with the engine and its tests. The tool itself is too slow to run here."""

import ast
import inspect
from pathlib import Path

import pytest

from tools.measure.ablate.mechanisms import MECHANISMS

ROOT = Path(__file__).parents[3]
EACH = pytest.mark.parametrize("mechanism", MECHANISMS, ids=lambda mechanism: mechanism.name)


@EACH
def test_the_kernel_is_the_engines_and_its_stand_in_takes_its_arguments(mechanism):
    assert mechanism.kernel.__module__.startswith("echocancel.engine.")
    assert {mechanism.kernel.compiled_as, mechanism.stand_in.compiled_as} <= {"kernel", "inlined"}
    inspect.signature(mechanism.stand_in).bind(*inspect.signature(mechanism.kernel).parameters)


@EACH
def test_the_named_test_exists(mechanism):
    path, name = mechanism.test.split("::")
    module = ast.parse((ROOT / path).read_text(encoding="utf-8"))
    assert name.partition("[")[0] in [node.name for node in module.body if isinstance(node, ast.FunctionDef)]
