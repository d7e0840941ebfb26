"""Kernels as they are compiled for other processors than this one.

Only a processor with AVX-512 can run the machine code for it. Elsewhere these tests run its branches with the one
instruction spelled out, and see that LLVM accepts that instruction. `make check-arm` runs the code for ARM.
"""

import os
import platform
import subprocess
import sys

import llvmlite.binding as llvm
import pytest
from llvmlite import ir

from cpu_fallback.bit_planes import AVX512_WORDS, ternary_logic
from tests.test_layout import ROOT

PRODUCTS = "tests/cpu_fallback/test_products.py"
CLASSES = [PRODUCTS, "-k", "(test_counts and not numpy) or screen_of_many_classes"]
EVERY_KERNEL = [
    PRODUCTS,
    "tests/patterns/test_mining.py",
    "tests/patterns/test_packing.py",
    "tests/patterns/test_top_cells.py",
    "tests/patterns/test_combinations.py::test_groups_match_the_oracle_in_any_blocks_and_under_any_bound",
]


def run_tests(arguments, kernels, **variables):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    variables = os.environ | {"NUMBA_CACHE_DIR": str(kernels)} | variables
    finished = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def test_kernels_for_a_plain_processor_give_the_same(tmp_path):
    """Most laptops lack the widest instructions, and get other code."""
    run_tests([*EVERY_KERNEL, "-k", "not numpy"], tmp_path, NUMBA_CPU_NAME="generic")


def test_the_branches_for_avx512_count_alike(tmp_path):
    assert "3 truth tables" in run_tests(["-p", "tests.cpu_fallback.as_avx512", *CLASSES], tmp_path)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="LLVM knows only this machine's family")
def test_llvm_makes_the_instruction_with_the_truth_table_as_given():
    register = ir.VectorType(ir.IntType(64), AVX512_WORDS)
    function = ir.Function(ir.Module(), ir.FunctionType(register, [register] * 3), "choose")
    builder = ir.IRBuilder(function.append_basic_block())
    builder.ret(ternary_logic(builder, 0xCA, function.args))
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple("x86_64-unknown-linux-gnu").create_target_machine(cpu="skylake-avx512")
    assembly = " ".join(machine.emit_assembly(llvm.parse_assembly(str(function.module))).split())
    assert "vpternlogq $202, %zmm2, %zmm1, %zmm0" in assembly
