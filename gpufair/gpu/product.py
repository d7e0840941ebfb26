"""Labels on the device, and the two ways to scan with them: whole zonings, or blocks that the host has mined."""

from collections.abc import Iterator
from typing import Any

from gpufair.compute.backend import BlockScorer, Entries, JointLimit, Labels, Limits, Membership
from gpufair.gpu import checks
from gpufair.gpu.chunks import Chunk, DeviceJointLimit
from gpufair.gpu.device import Device, DeviceArray
from gpufair.gpu.kernel_product import KernelProduct
from gpufair.gpu.labels import DeviceLabels
from gpufair.gpu.libraries.sparse_product import SparseProduct
from gpufair.gpu.scanning import DeviceScan
from gpufair.gpu.screening import KNOWN_STATISTICS
from gpufair.patterns.families import Share
from gpufair.runtime.log import Advance
from gpufair.scan.tally import Tally


class GpuProduct:
    def __init__(self, device: Device, labels: Labels, cusparse: bool) -> None:
        self._device = device
        self._terms: tuple[Any, DeviceArray] = (None, None)  # of the last joint limit, here and there
        with device.turn():
            self._labels = DeviceLabels(device, labels)
            self._product = SparseProduct(device, self._labels) if cusparse else KernelProduct(device, self._labels)

    def scan(self, tally: Tally, advance: Advance, share: Share) -> bool:
        # cuSPARSE needs sorted rows, which only the host's miner gives. A subclass may have another ratio.
        if not isinstance(self._product, KernelProduct) or type(tally.statistic) not in KNOWN_STATISTICS:
            return False
        DeviceScan(self._device, self._labels, tally, share).run(advance)
        return True

    def notable(self, block: Membership, limits: Limits, scorer: BlockScorer | None = None) -> Iterator[Entries]:
        def multiply(first: int, last: int) -> Entries:
            own = Limits(limits.low[first:last], limits.high[first:last])
            joint = self._upload_joint(limits.joint, slice(first, last)) if limits.joint else None
            return self._product.multiply(Chunk(block.between(first, last), own, joint, scorer, first))

        # The device is free between chunks, so other threads scan while this one checks, or goes back to mining.
        for first, last, entries in self._device.in_chunks(
            multiply, len(block), lambda first: self._product.fitting(block.offsets[first:]), self._product.make_room
        ):
            checks.check_entries(self._labels.host, block, limits, scorer, range(first, last), entries)
            if len(entries.rows):
                yield entries

    def _upload_joint(self, joint: JointLimit, rows: slice) -> DeviceJointLimit:
        upload = self._device.upload
        if joint.terms is not self._terms[0]:
            self._terms = joint.terms, upload(joint.terms, "float64", lasting=True)
        return DeviceJointLimit(
            self._terms[1], upload(joint.slopes[rows], "float64"), upload(joint.least[rows], "float64")
        )
