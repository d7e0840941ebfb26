"""A pytest plugin that makes the kernels take their branches for AVX-512 on any processor.

The one instruction that they name is replaced by its definition, in operations that every processor has.
"""

from functools import reduce

from cpu_fallback import bit_planes

_truth_tables = set()


def _spelled_out(builder, truth_table, registers):
    _truth_tables.add(truth_table)
    outcome = registers[0].type(None)
    for row in range(8):
        if truth_table >> row & 1:
            terms = [one if row & bit else builder.not_(one) for one, bit in zip(registers, (4, 2, 1), strict=True)]
            outcome = builder.or_(outcome, reduce(builder.and_, terms))
    return outcome


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"{len(_truth_tables)} truth tables")


# Before the other modules import them.
bit_planes.register_words = lambda context: bit_planes.AVX512_WORDS
bit_planes.ternary_logic = _spelled_out
