"""The method as published, in the paper's order and with its equation numbers. `registration=paper` selects it.

Jang, Malavé and Nishimura, "Image-Space Gridding for Nonrigid Motion-Corrected MR Image Reconstruction".

1. Each heartbeat's iNAV gives the heart's translation, and k-means sorts the beats into respiratory phases.
2. Linear phase ramps undo the translations.
3. The imaging readouts of each phase give its self-iNAV.
4. Demons registers each self-iNAV to that of end-expiration, which gives the displacement field d_i.
5. Image-space gridding turns d_i into a warp T_i with an exact adjoint (equations 4 to 9). The coil maps S and the
   k-space gridding F_i (equations 1 to 3) complete the nonrigid SENSE operator A_i = F_i S T_i (equation 10).
6. Wavelet FISTA finds the image x that minimises sum_i |y_i - A_i x|^2 + lambda |W x|_1 (equation 11).

`pipeline.solve` takes the last step, with the plain threshold that `Settings.resolved` gives this method.
"""

from dataclasses import replace

import numpy as np

from nrmc_core import pipeline
from nrmc_core.data.result import Breathing, Registration
from nrmc_core.encoding.problem import Problem
from nrmc_core.motion.buffer import BinnedScan
from nrmc_core.motion.correction import given_fields, registered
from nrmc_core.motion.demons import demons
from nrmc_core.motion.registration import image_of_one_bin
from nrmc_core.motion.states import by_bin
from nrmc_core.operators.resample import resample_smooth
from nrmc_core.quality.diagnosis import report_thin_bins
from nrmc_core.runtime.run import Run
from nrmc_core.runtime.steps import Steps
from nrmc_core.settings import SolveOptions

DEMONS_LEVELS = [(10.0, 15), (5.0, 15), (2.5, 15)]
"""The voxel in mm and the iterations of each level. The paper states none, so these halve down to about its voxel."""


def estimate(scan: BinnedScan, run: Run) -> pipeline.Estimating:
    """Steps 1 to 5, for a scan that has ended. The paper does no work during the scan."""
    # Steps 1 and 2, and the coil maps, are those of any translation-corrected reconstruction.
    found = None
    rigid = replace(run.settings, motion="translation") if run.settings.motion == "nonrigid" else run.settings
    for step in pipeline.estimate(scan, None, replace(run, settings=rigid)):
        found = step or found
        yield step
    del scan  # Step 3 needs the memory of its iNAVs.
    if run.settings.motion != "nonrigid" or found is None or (breathing := found.breathing) is None:
        return

    if run.given.fields_mm is not None:
        yield replace(found, motion=given_fields(breathing, run.given.fields_mm, includes_translation=False))
    elif breathing.bins.any():
        report_thin_bins(breathing, found.journal)
        registering = run.on_device(_register, found.solvable[0], breathing, run.settings)
        registration = yield from run.steps("registration", registering)
        # Step 5: a state for each phase. `Problem.equations` makes its operator A_i and its data y_i.
        yield replace(found, motion=registered(breathing, registration))


def _register(problem: Problem, breathing: Breathing, options: SolveOptions) -> Steps[Registration]:
    # Step 3: at full resolution, from each phase's own readouts, with every beat shifted to end-expiration.
    grid, phases = problem.grid, by_bin(breathing, within_bin=False)
    self_inavs = []
    for phase in phases:
        self_inavs.append(image_of_one_bin(problem, phase, options))
        yield 0.7 * len(self_inavs) / len(phases)

    # Step 4: phase 0 is end-expiration, and its field is zero.
    fields_mm = np.zeros((len(phases), 3, *grid.shape), np.float32)
    for phase_index in range(1, len(phases)):
        found = demons(self_inavs[phase_index], self_inavs[0], fields_mm[phase_index], grid.fov_mm, DEMONS_LEVELS)
        fields_mm[phase_index] = resample_smooth(found, grid.shape)
    return Registration(grid, fields_mm, np.array(self_inavs), includes_translation=False)
