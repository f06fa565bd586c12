"""The simulated scan, from subject to readouts."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.scan import Heartbeat, Readouts, Scan
from nrmc_core.sequence.cones import imaging_cones, inav_cones
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.breathing import breathe
from nrmc_core.simulation.canvas import open_mesh_mm
from nrmc_core.simulation.deformation import displacement_mm, heart_shifts_mm
from nrmc_core.simulation.encoding import Encoder
from nrmc_core.simulation.hardware import Receiver, coil_maps, excitation
from nrmc_core.simulation.parameters import Protocol, Subject
from nrmc_core.simulation.states import group_beats
from nrmc_core.simulation.thorax import paint_thorax
from nrmc_core.simulation.truth import Truth, regions

NOISE_SAMPLES = 4096
COUGH_JOLT_MM = (5.0, 2.5, 1.5)
"""Standard deviation of the body's position from one readout of a cough to the next."""
STATES_AT_ONCE = 2
"""Each holds several fine volumes, so memory limits this before the number of cores does."""

_TYPICAL_SUBJECT = Subject()


def simulate(
    protocol: Protocol, subject: Subject = _TYPICAL_SUBJECT, progress: Callable[[int, int], None] | None = None
) -> tuple[Scan, Truth]:
    """A scan and its ground truth; the same arguments give the same data.

    Beats with nearly the same pose share one deformation, and a phase ramp then puts each one's heart exactly where
    it was.

    Args:
        protocol: The sequence and the coils.
        subject: The anatomy, the breathing and the noise.
        progress: Called with the deformations done and their total, after each.
    """
    # A stream for each purpose, so that changing the breathing, say, leaves anatomy and noise as they were.
    shapes, breaths, coils, noise, jolts = np.random.default_rng(subject.seed).spawn(5)
    grid = protocol.grid
    trace = breathe(protocol.beats, subject, breaths)
    anatomy = Anatomy.draw(grid, subject, shapes)
    thorax = paint_thorax(grid, anatomy, shapes)
    shifts_mm = heart_shifts_mm(anatomy, trace.poses_mm)

    encoder = Encoder(grid)
    mesh_mm = open_mesh_mm(encoder.fine_grid)
    slab = excitation(encoder.fine_grid, coils)
    maps = coil_maps(encoder.fine_grid, anatomy, protocol.coils, coils)
    cones = imaging_cones(grid, protocol.beats, protocol.cones_per_beat, protocol.undersampling, protocol.samples)
    inav = inav_cones(protocol.inav_grid, protocol.inav_undersampling)

    def magnetisation(pose_mm: RealArray) -> ComplexArray:
        moved_mm = displacement_mm(anatomy, pose_mm.tolist(), mesh_mm)
        return slab * thorax.read([axis - moved for axis, moved in zip(mesh_mm, moved_mm, strict=True)])

    def acquire(beats: IntArray) -> dict[int, tuple[ComplexArray, ComplexArray, RealArray]]:
        """For each beat of one state: imaging data, iNAV data, and the shift that they still lack."""
        pose_mm = trace.poses_mm[beats].mean(axis=0)
        trajectory = np.concatenate([cones[beats].reshape(-1, 3), inav.reshape(-1, 3)])
        data = encoder.samples(magnetisation(pose_mm), maps, trajectory)
        *blocks, inav_data = np.split(data, cones[0, ..., 0].size * np.arange(1, len(beats) + 1), axis=1)
        lacking_mm = shifts_mm[beats] - heart_shifts_mm(anatomy, pose_mm[None])
        return {beat: (blocks[index], inav_data, lacking_mm[index]) for index, beat in enumerate(beats)}

    states = group_beats(trace, protocol.states)
    acquired: dict[int, tuple[ComplexArray, ComplexArray, RealArray]] = {}
    with ThreadPoolExecutor(STATES_AT_ONCE) as pool:
        for done, state in enumerate(pool.map(acquire, states), start=1):
            acquired |= state
            if progress:
                progress(done, len(states))

    # The cones reach pi / 6 of the Cartesian cells, and the inverse transform divides by all of them.
    receiver = Receiver(protocol.coils, subject.noise * np.sqrt(np.prod(grid.shape) * 6 / np.pi), noise)
    noise_scan = receiver.noise(NOISE_SAMPLES) if subject.noise else None
    heartbeats = []
    for beat, time_s in enumerate(trace.times_s.tolist()):
        imaging_data, inav_data, lacking_mm = acquired.pop(beat)
        jolt_mm = np.multiply(COUGH_JOLT_MM, trace.coughing[beat])
        blocks = (
            _readouts(data, trajectory, jolts.normal(lacking_mm, jolt_mm, (len(trajectory), 3)), receiver)
            for data, trajectory in ((imaging_data, cones[beat]), (inav_data, inav))
        )
        heartbeats.append(Heartbeat(time_s, *blocks))

    shading = np.sqrt(sum(np.abs(coil_map) ** 2 for coil_map in maps))
    truth = Truth(
        grid,
        encoder.perfect_image(shading * magnetisation(np.zeros(4))),
        *regions(grid, anatomy),
        shifts_mm=shifts_mm,
        corrupted=trace.coughing | trace.ectopic,
        heart_centre_mm=anatomy.heart_centre_mm,
        coronaries_mm=anatomy.coronaries_mm,
        coronary_radius_mm=anatomy.coronary_radius_mm,
    )
    return Scan(grid, heartbeats, protocol.inav_grid, noise_scan), truth


def _readouts(data: ComplexArray, cones: RealArray, shifts_mm: RealArray, receiver: Receiver) -> Readouts:
    """`data` [coil, sample] on `cones` [cone, sample, 3], with each cone's object shifted [cone, 3], plus noise."""
    ramp = np.exp(-2j * np.pi * np.einsum("csa,ca->cs", cones, shifts_mm)).astype(np.complex64).ravel()
    return Readouts(data * ramp + receiver.noise(ramp.size), cones.reshape(-1, 3), np.full(len(cones), cones.shape[1]))
