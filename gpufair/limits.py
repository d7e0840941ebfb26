"""The stated limits, and the checks that refuse bad options or too large a job before the work starts."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path

from gpufair.errors import InputError
from gpufair.options import DEFAULT_RESOLUTIONS_M, Options

MAX_TOP_CELLS = 16  # a person has 2 ** top_cells patterns
MAX_PERMUTATIONS = 99_999
MAX_ZONINGS = 1_000
MAX_CLASSES = 32
MAX_THREADS = 1_024
MIN_RESOLUTION_M = 1.0  # keeps any cell on Earth within a 64-bit key
MAX_RESOLUTION_M = 20_000_000.0

CHOICES = {
    "kind": ("auto", "fixes", "stops", "checkins", "points"),
    "cells": ("square", "hexagon", "adaptive"),
    "model": ("auto", "bernoulli", "multinomial", "normal"),
    "metric": ("parity", "opportunity", "false-positives", "errors"),
    "direction": ("both", "lower", "higher"),
    "backend": ("auto", "gpu", "cpu", "numpy"),
    "gpu_cells": ("auto", "cuspatial", "cupy"),
}
WHOLE_NUMBERS = {
    "shifts": (1, MAX_ZONINGS),
    "top_cells": (1, MAX_TOP_CELLS),
    "min_people": (1, 2**31 - 1),
    "permutations": (1, MAX_PERMUTATIONS),
    "seed": (0, 2**63 - 1),
    "threads": (1, MAX_THREADS),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_options(options: Options) -> None:
    for name, choices in CHOICES.items():
        if (value := getattr(options, name)) not in choices:
            raise InputError(f"{flag(name)} cannot be {value!r}. Choose one of: {', '.join(choices)}.")
    for name, (least, most) in WHOLE_NUMBERS.items():
        value = getattr(options, name)
        if not isinstance(value, Integral) or not least <= int(value) <= most:
            raise InputError(f"{flag(name)} cannot be {value!r}. Give a whole number from {least:,} to {most:,}.")
    _check_number("stop_radius", options.stop_radius, 1e-3, 1e6, "metres, from 0.001 to 1,000,000")
    _check_number("stop_minutes", options.stop_minutes, 0, 1e8, "minutes, from 0 to 100,000,000")
    if options.max_gap is not None:
        _check_number("max_gap", options.max_gap, 1e-6, 1e8, "minutes, above 0 and up to 100,000,000")
    if options.threshold is not None:
        _check_number("threshold", options.threshold, -math.inf, math.inf, "a finite number")
    if options.tolerance is not None:
        _check_number("tolerance", options.tolerance, 0, math.inf, "0 or more, such as 0.05 for five points")
    _check_alpha(options.alpha, options.permutations)
    if options.resolutions is not None:
        _check_resolutions(options.resolutions)
    resolutions = options.resolutions or (() if options.zones else DEFAULT_RESOLUTIONS_M)
    if (zonings := len(resolutions) * options.shifts + len(options.zones)) > MAX_ZONINGS:
        raise InputError(
            f"The options make {zonings:,} zonings, and the limit is {MAX_ZONINGS:,}. "
            "Give fewer --resolutions or --shifts."
        )


def _check_number(name: str, value: object, least: float, most: float, wanted: str) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or not least <= float(value) <= most:
        raise InputError(f"{flag(name)} cannot be {value!r}. Give {wanted}.")


def _check_alpha(alpha: float, permutations: int) -> None:
    _check_number("alpha", alpha, 1 / (MAX_PERMUTATIONS + 1), 0.5, "a probability from 0.00001 to 0.5, such as 0.01")
    if 1 / (permutations + 1) > alpha:
        raise InputError(
            f"{permutations:,} permutations cannot give a p-value below {1 / (permutations + 1):.3g}, so nothing "
            f"could be significant at --alpha {alpha:g}. Give --permutations {math.ceil(1 / alpha) - 1} or more, "
            "or a larger --alpha."
        )


def _check_resolutions(resolutions: Sequence[float]) -> None:
    if not resolutions or len(set(resolutions)) < len(resolutions):
        raise InputError("--resolutions needs one or more sizes in metres, each once, such as 100,200,400.")
    for size_m in resolutions:
        _check_number("resolutions", size_m, MIN_RESOLUTION_M, MAX_RESOLUTION_M, "metres, from 1 to 20,000,000")


def available_bytes() -> int:
    """Free memory, within a container's limit where there is one."""
    import psutil

    available = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            available = min(available, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # no such limit
            continue
    return max(available, 0)


def check_memory(needed_bytes: float, purpose: str, cure: str) -> None:
    if needed_bytes > (available := available_bytes()):
        raise InputError(
            f"{purpose} would need about {needed_bytes / 2**30:,.1f} GiB of memory, and {available / 2**30:,.1f} GiB "
            f"are free. {cure}"
        )
