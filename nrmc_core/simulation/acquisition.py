"""The simulated scan, from subject to readouts."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from nrmc_core.arrays import ComplexArray, IntArray, RealArray
from nrmc_core.data.scan import Heartbeat, Readouts, Scan
from nrmc_core.runtime.machine import usable_memory_bytes
from nrmc_core.runtime.threads import thread_count
from nrmc_core.simulation.anatomy import Anatomy
from nrmc_core.simulation.body import Body
from nrmc_core.simulation.breathing import Poses, breathe
from nrmc_core.simulation.deformation import group_poses, heart_shifts_mm
from nrmc_core.simulation.hardware import Receiver
from nrmc_core.simulation.parameters import Protocol, Scanner, Subject
from nrmc_core.simulation.playout import Block, play, to_gradient_axes
from nrmc_core.simulation.relaxation import beat_gains
from nrmc_core.simulation.truth import Truth, regions

NOISE_SAMPLES = 4096
"""The length of the noise scan. It gives the coils' covariance to about `1 / sqrt(4096)`, or 2%."""
COUGH_JOLT_MM = (5.0, 2.5, 1.5)
"""Standard deviation of the body's position from one readout of a cough to the next."""
STATE_BYTES_PER_VOXEL = 350
"""What a state holds while it is computed: about a dozen complex volumes on the fine grid."""
IMAGING, INAV = 0, 1

_INSTANT_S = 0.01
"""Without an iNAV, the pose so much later gives the speed of the breath. It must be far shorter than a breath."""
_TYPICAL_SUBJECT = Subject()
_TIMELESS = Scanner(oversampling=1)
"""The scanner that stands in where none is given. It has no imperfections."""

_Acquired = dict[tuple[int, int], tuple[ComplexArray, RealArray]]
"""By role and beat: the data [coil, sample], and the pose in which they were computed."""


def simulate(
    protocol: Protocol,
    subject: Subject = _TYPICAL_SUBJECT,
    progress: Callable[[int, int], None] | None = None,
    *,
    scanner: Scanner | None = None,
) -> tuple[Scan, Truth]:
    """Simulate a scan, and return it with its ground truth; the same arguments give the same data.

    Beats with nearly the same pose share one deformation, and a phase ramp then puts each one's heart exactly where it
    was.

    Args:
        protocol: The sequence and the coils.
        subject: The anatomy, the breathing and the noise.
        progress: Called with the deformations done and their total, after each.
        scanner: The timing and the flaws. Without one there are no flaws, and a triggered scan states no times.
    """
    # A stream for each purpose, so that changing the breathing, say, leaves anatomy and noise as they were.
    shapes, breaths, hardware, noise, jolts = np.random.default_rng(subject.seed).spawn(5)
    if protocol.continuous:  # It is cut into frames by its times, so it must state them.
        scanner = scanner or Scanner()
    grid, blocks = protocol.grid, play(protocol, scanner)
    axes = to_gradient_axes(scanner) if scanner else None
    scanner = scanner or _TIMELESS
    middle_s, inav_after_s = float(blocks[IMAGING].start_times_s.mean()), _inav_lag_s(blocks, protocol, scanner)
    frame_s = protocol.cones_per_beat * scanner.repetition_ms / 1e3 if protocol.continuous else None
    trace = breathe(protocol.beats, subject, breaths, inav_after_s, frame_s)
    anatomy = Anatomy.draw(grid, subject, shapes)
    body = Body(protocol, anatomy, scanner, blocks[IMAGING], shapes, hardware)
    acquired = _acquire(body, blocks, trace, protocol, progress)
    shifts_mm = [heart_shifts_mm(anatomy, poses_mm) for poses_mm in (trace.poses_mm, trace.inav_poses_mm)]
    speeds_mm_per_s = (shifts_mm[INAV] - shifts_mm[IMAGING]) / (inav_after_s or 1)
    rows = [(role, row) for role, block in enumerate(blocks) for row in range(len(block.played))]
    arms = body.arm_samples([(blocks[role], row) for role, row in rows]) if scanner.arms else [0] * len(rows)
    # The cones reach pi / 6 of the Cartesian cells, and the inverse transform divides by all of them.
    deviation = subject.noise * np.sqrt(np.prod(grid.shape) * 6 / np.pi * scanner.oversampling)
    receiver, gains = Receiver(protocol.coils, deviation, noise), beat_gains(trace.times_s, scanner)
    noise_scan = receiver.noise(NOISE_SAMPLES) if subject.noise else None

    def received(role: int, beat: int) -> Readouts:
        """Shift a block from its group's pose to each readout's own, and add the arms, the gain and the noise."""
        block, (data, computed_mm) = blocks[role], acquired.pop((role, beat))
        row, starts_s = block.row_of(beat), block.start_times_s
        during_mm = np.outer(starts_s - starts_s.mean(), speeds_mm_per_s[beat])
        remainder_mm = shifts_mm[role][beat] + during_mm - heart_shifts_mm(anatomy, computed_mm[None])
        remainder_mm = jolts.normal(remainder_mm, np.multiply(COUGH_JOLT_MM, trace.coughing[beat]))
        ramp = _phase_ramp(block.played[row], remainder_mm)
        # Noise grows with the bandwidth. Readouts that state no times are taken to share one.
        bandwidth = 1 if axes is None else blocks[IMAGING].dwell_s / block.dwell_s
        data = gains[beat] * (data * ramp + arms[role * protocol.beats + row])
        if block.centring_cycles is not None:
            data *= np.exp(2j * np.pi * block.centring_cycles[row]).ravel()
        data += bandwidth**0.5 * receiver.noise(ramp.size)
        return _readouts(data, block, row, axes)

    heartbeats = [
        Heartbeat(time_s, received(IMAGING, beat), received(INAV, beat) if protocol.inav_grid else None)
        for beat, time_s in enumerate(trace.times_s.tolist())
    ]
    truth = Truth(
        grid,
        body.perfect_image(np.zeros_like(trace.poses_mm[0])),
        *regions(grid, anatomy),
        shifts_mm=shifts_mm[IMAGING],
        corrupted=trace.coughing | trace.ectopic,
        heart_centre_mm=anatomy.heart_centre_mm,
        coronaries_mm=anatomy.coronaries_mm,
        coronary_radius_mm=anatomy.coronary_radius_mm,
        times_s=trace.times_s + middle_s if protocol.continuous else None,
    )
    belt = replace(trace.belt, times_s=trace.belt.times_s + middle_s)
    scan = Scan(grid, heartbeats, protocol.inav_grid, noise_scan, scanner.resonance_hz, position_mm=scanner.position_mm)
    return replace(scan, continuous=protocol.continuous, recordings=(belt,) if subject.belt else ()), truth


def _inav_lag_s(blocks: tuple[Block, ...], protocol: Protocol, scanner: Scanner) -> float:
    """Return the time from the middle of the imaging to that of the iNAV, or 0 if the subject is still meanwhile."""
    if not (scanner.breathes_on or protocol.continuous):
        return 0.0
    middles_s = [float(block.start_times_s.mean()) for block in blocks]
    return middles_s[INAV] - middles_s[IMAGING] if protocol.inav_grid else _INSTANT_S


def _phase_ramp(trajectory_per_mm: RealArray, shifts_mm: RealArray) -> ComplexArray:
    """Return `exp(-2 pi i k.d)`, flattened, for a trajectory [readout, sample, 3] and shifts d [readout, 3]."""
    return np.exp(-2j * np.pi * np.einsum("csa,ca->cs", trajectory_per_mm, shifts_mm)).astype(np.complex64).ravel()


def _acquire(
    body: Body, blocks: tuple[Block, ...], trace: Poses, protocol: Protocol, progress: Callable[[int, int], None] | None
) -> _Acquired:
    """Compute the noiseless k-space of every block, with one deformation for each group of like poses."""
    beats, states, irregular = len(trace.times_s), protocol.states, trace.coughing | trace.ectopic
    poses_mm = np.concatenate([trace.poses_mm, trace.inav_poses_mm])
    if len(blocks) == 1:
        groups = group_poses(trace.poses_mm, irregular, states)
    elif np.array_equal(trace.poses_mm, trace.inav_poses_mm):
        groups = [np.concatenate([group, beats + group]) for group in group_poses(trace.poses_mm, irregular, states)]
    else:
        groups = group_poses(poses_mm, np.tile(irregular, 2), states)

    def in_one_pose(group: IntArray) -> _Acquired:
        pose_mm, members = poses_mm[group].mean(axis=0), [divmod(index, beats) for index in group.tolist()]
        rows = sorted({(role, blocks[role].row_of(beat)) for role, beat in members})
        data = dict(zip(rows, body.samples(pose_mm, [(blocks[role], row) for role, row in rows]), strict=True))
        return {(role, beat): (data[role, blocks[role].row_of(beat)], pose_mm) for role, beat in members}

    acquired: _Acquired = {}
    fit_in_memory = usable_memory_bytes() // 2 // (STATE_BYTES_PER_VOXEL * math.prod(protocol.grid.shape))
    with ThreadPoolExecutor(min(max(fit_in_memory, 1), thread_count())) as pool:
        for done, state in enumerate(pool.map(in_one_pose, groups), start=1):
            acquired |= state
            if progress:
                progress(done, len(groups))
    return acquired


def _readouts(data: ComplexArray, block: Block, row: int, axes: RealArray | None) -> Readouts:
    """Wrap `data` with the block's nominal trajectory. Without gradient `axes`, the readouts state no times."""
    cones, samples = block.stated.shape[1:3]
    readouts = Readouts(data, block.stated[row].reshape(-1, 3), np.full(cones, samples))
    if axes is None:
        return readouts
    times_s, starts_s = np.tile(block.sample_times_s, cones).astype(np.float32), block.start_times_s.astype(np.float32)
    return replace(readouts, sample_times_s=times_s, start_times_s=starts_s, to_gradient_axes=axes)
