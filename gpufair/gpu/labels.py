"""A label matrix on the device, uploaded once, and the launches that multiply by it."""

from typing import Any

import numpy as np

from gpufair.compute.backend import MAX_COLUMNS, BitLabels, Labels
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.kernels import launched_threads

STRIP = 8  # columns of scores that a thread adds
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
            self.bits = device.upload(labels.bits.view(np.uint32), "uint32")
        else:
            self.channels, self.people = 1, labels.order.shape[1]
            self.values, self.order = device.upload(labels.values, "int64"), device.upload(labels.order, "int32")

    @property
    def kind(self) -> str:
        """The ending of the names of the kernels for these labels."""
        return "scores" if self.bits is None else "classes"

    def multiply(self, purpose: str, most_rows: int, *arguments: Any) -> None:
        """Launch a kernel whose arguments are these and, for classes, scratch space."""
        cupy = self._device.cupy
        if self.bits is None:
            self.round_scores()
            self._device.launch(f"{purpose}_scores", most_rows * MAX_COLUMNS // STRIP, *arguments)
            return
        threads = min(most_rows * MAX_COLUMNS // 32, max(CLASS_THREADS // self.channels, FEWEST_CLASS_THREADS))
        digits = (self.people + 1).bit_length()
        spare = cupy.empty((digits, self.channels, launched_threads(threads)), dtype="uint32")
        self._device.launch(f"{purpose}_classes", threads, *arguments, spare)

    def round_scores(self) -> None:
        """To 16 bits, in steps large enough that no 32-bit sum overflows."""
        if self.rounded is not None or isinstance(self.host, BitLabels):
            return
        cupy, magnitudes = self._device.cupy, np.abs(self.host.values)
        self.step = 1 + max(int(magnitudes.max()) // np.iinfo(np.int16).max, int(magnitudes.sum()) >> 30)
        steps = self._device.upload((self.host.values + self.step // 2) // self.step, "int16")
        rounded = cupy.empty((self.people, -(-self.columns // STRIP), STRIP), dtype="int16")
        self._device.launch("spread_scores", rounded.size // STRIP, self, steps, rounded)
        self.rounded = rounded
