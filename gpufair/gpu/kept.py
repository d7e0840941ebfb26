"""Arrays that wait on the device for a later stage."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpufair.gpu.device import Device, DeviceArray


class KeptArray:
    """It moves to the host when it is first wanted there or the device needs the room, which in most audits is never.

    Make it in a turn, of an array from `Device.lasting`.
    """

    def __init__(self, device: Device, array: DeviceArray) -> None:
        self.device, self.nbytes, self._length = device, int(array.nbytes), len(array)
        self._there: DeviceArray = array
        self._here: NDArray[Any] | None = None
        device.keep(self)

    def __len__(self) -> int:
        return self._length

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        self.move_to_host()
        return np.array(self._here, dtype, copy=copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (np.asarray(self),)

    @property
    def is_on_device(self) -> bool:
        return self._here is None

    def move_to_host(self) -> None:
        cupy = self.device.cupy
        if self._here is None:
            with self.device.turn():
                if self._here is None:
                    self._here, self._there = cupy.asnumpy(self._there), None

    def on(self, device: Device) -> DeviceArray:
        there = self._there if device.number == self.device.number else None
        if there is not None:
            return there
        here = np.asarray(self)
        return device.upload(here, here.dtype.name, lasting=True)
