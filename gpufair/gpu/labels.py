"""A label matrix on the device, uploaded once, and the launches that multiply by it."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from gpufair.compute.backend import MAX_COLUMNS, BitLabels, Labels
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.kernels import launched_threads

STRIP = 8  # columns of scores that a thread adds
PIECE, PIECE_PLANES = 512, 10  # as in kernels/products.cu
CLASS_THREADS, FEWEST_CLASS_THREADS = 1 << 18, 1 << 16  # each has scratch space for every channel


class DeviceLabels:
    """The kernels' `Labels`. Make it, and use it, in a turn."""

    bits: DeviceArray = None
    values: DeviceArray = None
    order: DeviceArray = None
    rounded: DeviceArray = None
    step = 0

    def __init__(self, device: Device, labels: Labels) -> None:
        self._device, self.host, self.columns = device, labels, labels.columns
        if isinstance(labels, BitLabels):
            self.channels, self.people, _ = labels.bits.shape
            self.bits = device.upload(labels.bits.view(np.uint32), "uint32", lasting=True)
        else:
            self.channels, self.people = 1, labels.order.shape[1]
            self.values = device.upload(labels.values, "int64", lasting=True)
            self.order = device.upload(labels.order, "int32", lasting=True)
        device.leave_room()

    @property
    def kind(self) -> str:
        """The ending of the names of the kernels for these labels."""
        return "scores" if self.bits is None else "classes"

    @property
    def member_bytes(self) -> int:
        """Of scratch space for the pieces of large groups."""
        piece_bytes = 12 * MAX_COLUMNS if self.bits is None else self.channels * (8 + PIECE_PLANES * MAX_COLUMNS // 8)
        return -(-piece_bytes // PIECE)

    def most_pieces(self, most_members: int) -> int:
        return -(-most_members // PIECE) if self.people >= 2 * PIECE else 0

    def multiply(self, purpose: str, groups: Any, limits: Any, *arguments: Any) -> None:
        """Launch a kernel whose arguments are these, the sums of pieces and, for classes, scratch space.

        `groups` has the fields of the kernels' `Groups`, and `most_rows` and `most_members`.
        """
        cupy, launch, count = self._device.cupy, self._device.launch, self.most_pieces(groups.most_members)
        pieces = SimpleNamespace(planes=None, rough=None, exact=None)
        if self.bits is None:
            self.round_scores()
            if count:
                pieces.rough, pieces.exact = (cupy.empty((count, MAX_COLUMNS), dtype=one) for one in ("int32", "int64"))
                for kernel in ("add_pieces", "refine_pieces"):
                    launch(kernel, count * MAX_COLUMNS // STRIP, groups, limits, self, pieces)
            launch(f"{purpose}_scores", groups.most_rows * MAX_COLUMNS // STRIP, *arguments, pieces)
            return
        words = MAX_COLUMNS // 32
        if count:
            pieces.planes = cupy.empty((count, self.channels, PIECE_PLANES, words), dtype="uint32")
            launch("count_pieces", count * words, groups, limits, self, pieces)
        threads = min(groups.most_rows * words, max(CLASS_THREADS // self.channels, FEWEST_CLASS_THREADS))
        digits = (self.people + 1).bit_length()
        spare = cupy.empty((digits, self.channels, launched_threads(threads)), dtype="uint32")
        launch(f"{purpose}_classes", threads, *arguments, pieces, spare)

    def round_scores(self) -> None:
        """To 16 bits, in steps large enough that no 32-bit sum overflows."""
        if self.rounded is not None or isinstance(self.host, BitLabels):
            return
        magnitudes = np.abs(self.host.values)
        self.step = 1 + max(int(magnitudes.max()) // np.iinfo(np.int16).max, int(magnitudes.sum()) >> 30)
        steps = self._device.upload((self.host.values + self.step // 2) // self.step, "int16")
        rounded = self._device.lasting((self.people, -(-self.columns // STRIP), STRIP), "int16")
        self._device.launch("spread_scores", rounded.size // STRIP, self, steps, rounded)
        self.rounded = rounded
        self._device.leave_room()
