"""Ways to ruin a scan that no correction is meant to undo. The verdict is tried on them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import ComplexArray, RealArray
from nrmc_core.data.scan import Readouts, Scan

Fault = Callable[[Scan], Scan]


def _trajectory(change: Callable[[RealArray], RealArray], block: str = "imaging") -> Fault:
    """Return the fault that applies `change` to a block's trajectory [beat, readout, sample, 3]."""
    return _changing(block, "trajectory_per_mm", lambda values, _: change(values))


def _data(change: Callable[[ComplexArray, np.random.Generator], ComplexArray]) -> Fault:
    """Return the fault that applies `change` to the imaging data [beat, readout, sample, coil]."""
    return _changing("imaging", "data", change)


def _changing(block: str, name: str, change: Callable[[np.ndarray, np.random.Generator], np.ndarray]) -> Fault:
    def fault(scan: Scan) -> Scan:
        parts: list[Readouts] = [getattr(beat, block) for beat in scan.beats]
        values = np.array([part.data.T if name == "data" else part.trajectory_per_mm for part in parts])
        shaped = values.reshape(len(parts), len(parts[0].lengths), -1, values.shape[-1])
        changed = change(shaped, np.random.default_rng(0)).astype(values.dtype).reshape(values.shape)
        beats = []
        for beat, part, each in zip(scan.beats, parts, changed, strict=True):
            part = replace(part, data=each.T) if name == "data" else replace(part, trajectory_per_mm=each)
            beats.append(replace(beat, inav=part) if block == "inav" else replace(beat, imaging=part))
        return replace(scan, beats=beats)

    return fault


def _rows(k: RealArray) -> RealArray:
    return k.reshape(-1, *k.shape[2:])


def _later_half(values: np.ndarray, changed: np.ndarray) -> np.ndarray:
    return np.concatenate([values[: len(values) // 2], changed[len(values) // 2 :]])


def _noise(shape: tuple[int, ...], random: np.random.Generator) -> ComplexArray:
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def _random_phases(shape: tuple[int, ...], radians: float, random: np.random.Generator) -> ComplexArray:
    return np.exp(1j * random.normal(0, radians, shape))


def _loose_coil(data: ComplexArray, random: np.random.Generator) -> ComplexArray:
    strongest = np.arange(data.shape[-1]) == np.linalg.norm(data.reshape(-1, data.shape[-1]), axis=0).argmax()
    return np.where(strongest, data * _random_phases((*data.shape[:2], 1, 1), 3, random), data)


FAULTS: dict[str, Fault] = {
    "trajectory a readout late": _trajectory(lambda k: np.roll(_rows(k), 1, axis=0)),
    "trajectory a beat late": _trajectory(lambda k: np.roll(k, 1, axis=0)),
    "trajectory slips half way": _trajectory(lambda k: _later_half(k, np.roll(k, 1, axis=0))),
    "beats and cones transposed": _trajectory(lambda k: k.swapaxes(0, 1)),
    "cones in reverse order": _trajectory(lambda k: k[:, ::-1]),
    "samples in reverse order": _trajectory(lambda k: k[:, :, ::-1]),
    "read and phase swapped": _trajectory(lambda k: k[..., [0, 2, 1]]),
    "read axis reversed": _trajectory(lambda k: k * [1, 1, -1]),
    "trajectory a tenth too small": _trajectory(lambda k: 0.9 * k),
    "slice axis at half scale": _trajectory(lambda k: k * [0.5, 1, 1]),
    "iNAV's trajectory negated": _trajectory(lambda k: -k, "inav"),
    "noise alone": _data(lambda data, random: _noise(data.shape, random) * data[:, :, -1].std()),
    "a loose coil": _data(_loose_coil),
    "coils reordered half way": _data(lambda data, _: _later_half(data, np.roll(data, 1, axis=-1))),
    "each readout's phase unsteady": _data(
        lambda data, random: data * _random_phases((*data.shape[:2], 1, 1), 0.6, random)
    ),
}
