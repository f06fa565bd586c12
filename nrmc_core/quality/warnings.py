"""The table of warnings. An image's marks, the report's verdict and the manual's list all follow from it.

To add a warning, add a row to `Code`, raise it with `journal.warn`, and run docs/generate.py.
"""

from collections.abc import Iterable, Mapping
from enum import Enum, IntEnum, StrEnum
from typing import Self


class Mark(Enum):
    """What an image carries into every output, in this order. In lower case, the name ends the image's label."""

    FALLBACK = "NONRIGID FAILED: translation only", "Nonrigid correction failed"
    UNRELIABLE = "MAY BE UNRELIABLE", "This image may be unreliable"
    MIRRORED = "MAY BE MIRRORED", "This image may be mirrored"
    UNDERSAMPLED = "UNDERSAMPLED", "The scan is undersampled, and may be incomplete"
    PARTIAL = "PARTIAL SCAN", "The scan is incomplete"
    CHECK_ORIENTATION = "ORIENTATION AND POSITION UNCHECKED", "Its orientation and position are unchecked"
    UNCHECKED = "NOT CHECKED AGAINST ITS DATA", "This image was not checked against its data"

    def __init__(self, comment: str, headline: str) -> None:
        self.comment, self.headline = comment, headline


class Severity(IntEnum):
    CHECK = 1
    """The image is probably right, but someone should look."""
    SERIOUS = 2
    """The image may be wrong, and is marked."""
    ERROR = 3
    """The results are less than was asked for, and the command exits with status 1."""


_UNRELIABLE = Severity.SERIOUS, Mark.UNRELIABLE
_CHECK_ORIENTATION = Severity.SERIOUS, Mark.CHECK_ORIENTATION


class Code(StrEnum):
    """Each row has the stable code, its cause, the advice, and then its severity and mark unless it only asks for a
    check. The message of a warning adds the figures of the scan at hand."""

    cause: str
    advice: str
    severity: Severity
    mark: Mark | None

    def __new__(
        cls, code: str, cause: str, advice: str, severity: Severity = Severity.CHECK, mark: Mark | None = None
    ) -> Self:
        row = str.__new__(cls, code)
        row._value_, row.cause, row.advice, row.severity, row.mark = code, cause, advice, severity, mark
        return row

    # fmt: off
    # The verdict on the image.
    NO_SIGNAL = (
        "no_signal", "The edge of k-space has over 70% of the centre's amplitude.",
        "Check the coils, and that the trajectory runs the way the samples do.", *_UNRELIABLE,
    )
    INCONSISTENT_DATA = (
        "inconsistent_data",
        "Over 16% of the held-out signal is unexplained, or 45% if no refined fields were applied.",
        "Follow up the likely cause that the message names.", *_UNRELIABLE,
    )
    INAV_MISMATCH = (
        "inav_mismatch", "The image and the iNAV show different bodies.", "Check both trajectories.", *_UNRELIABLE,
    )
    FIELDS_FOLDED = (
        "fields_folded", "The Jacobian determinant of a motion field reaches 0.",
        "Compare the image with that of --motion translation.", *_UNRELIABLE,
    )
    MIRRORED = (
        "mirrored", "The organs rise as the chest widens, or a subject who lies on the back lifts it.",
        "Check on a phantom, then set reverse_kspace or trajectory_columns.", Severity.SERIOUS, Mark.MIRRORED,
    )
    NOT_CHECKED = (
        "not_checked", "The readouts lie too far apart to predict each other, or the check failed.",
        "Look for ghosts and streaks yourself.", Severity.SERIOUS, Mark.UNCHECKED,
    )
    NOT_CONVERGED = (
        "not_converged", "The residual of the final solve was still falling, or had risen.",
        "Raise iterations, or lower wavelet_weight.",
    )
    STEP_FAILED = "step_failed", "A correction or a check failed, and was left out.", "Look at the image with care."

    # Following the breathing.
    POOR_TRACKING = (
        "poor_tracking", "A quarter of the aligned iNAVs correlate with the others by under 0.9.",
        "See whether the circle in the report holds the heart.", *_UNRELIABLE,
    )
    INAV_UNUSABLE = (
        "inav_unusable", "The iNAVs are faulty, and --motion none went on without them.",
        "Mend the fault that the message names.", *_UNRELIABLE,
    )
    NAVIGATION_FAILED = (
        "navigation_failed", "The search for the breathing in the imaging data failed.",
        "Read the error in the warning step_failed.", *_UNRELIABLE,
    )
    BREATHING_UNSEEN = (
        "breathing_unseen", "Over 15% of the beats are far in time from any readout through the centre of k-space.",
        "Interleave the readouts, or record a belt.", *_UNRELIABLE,
    )
    FAST_MOTION = (
        "fast_motion", "The region moves by 1.2 mm or more, but too fast for breathing.",
        "Trigger the scan, or expect blur from the heartbeat.", *_UNRELIABLE,
    )
    NO_BREATHING = (
        "no_breathing", "No breathing was found in the imaging data.", "Nothing, for a phantom or a breath-hold.",
    )
    TOO_SHORT = (
        "too_short", "The scan has under 12 beats or lasts under 6 s, so its breathing cannot be followed.",
        "Nothing, for a phantom or a breath-hold.",
    )
    RECORDING_DISAGREES = (
        "recording_disagrees", "A recording of the breathing correlates by under 0.8 with the imaging data.",
        "Check the belt, and that the recording is of this scan.",
    )
    RECORDING_UNCHECKED = (
        "recording_unchecked", "A recording is used although the imaging data cannot confirm it.",
        "Compare the image with that of --motion none.",
    )
    MOTION_SOURCE_UNUSED = (
        "motion_source_unused", "The source that motion_source names is missing or shows no motion.",
        "Leave motion_source at auto.",
    )
    BREATHING_FILE_UNUSED = (
        "breathing_file_unused", "A breathing_file is given, but another source is used.",
        "Set motion_source=file to use it.",
    )
    NAVIGATOR_UNUSED = (
        "navigator_unused", "The navigator gives only a projection or a slice, and is left out.",
        "Nothing: the breathing is sought in the imaging data.",
    )
    DRIFT = "drift", "The heart's resting position moved by over 3 mm.", "Look for blur."
    BEATS_LEFT_OUT = "beats_left_out", "Some beats were incomplete or irregular.", "Nothing, if they are few."
    IRREGULAR_RHYTHM = (
        "irregular_rhythm", "Over a quarter of the beats come early, without the pause that follows an ectopic one.",
        "Check the trigger, and expect blur from the heartbeat.", *_UNRELIABLE,
    )
    THIN_BINS = "thin_bins", "A respiratory bin has under 3 beats, or under 5% of them.", "Lower bins."
    BINS_MERGED = (
        "bins_merged", "Some bins were too small or too close together.",
        "Nothing, unless the circle in the report misses the heart.",
    )
    LITTLE_MOTION = (
        "little_motion", "The heart hardly moves, so only translation is corrected.",
        "See whether the circle in the report holds the heart.",
    )
    ONE_BIN = (
        "one_bin", "All beats are in one bin, so only translation is corrected.",
        "Raise bins, or check the circle in the report.",
    )
    NONRIGID_NO_GAIN = (
        "nonrigid_no_gain", "Nonrigid fields predict held-out readouts no better than translation, which is used.",
        "Nothing.",
    )
    REFINEMENT_NO_GAIN = (
        "refinement_no_gain",
        "The refined fields predict held-out readouts no better than those of demons, which are used.", "Nothing.",
    )
    NONRIGID_FAILED = (
        "nonrigid_failed", "Nonrigid correction failed, so only translation is corrected.",
        "Mend the cause that the message names, and run the scan again.", Severity.ERROR, Mark.FALLBACK,
    )

    # Data that are missing or damaged.
    PARTIAL_SCAN = (
        "partial_scan", "The scan stopped early.", "Use the whole scan, if there is one.",
        Severity.SERIOUS, Mark.PARTIAL,
    )
    UNDERSAMPLED = (
        "undersampled", "The readouts fill under 70% of k-space, and flag 25 does not mark the last.",
        "Set flag 25 if the scan is undersampled by design.", Severity.SERIOUS, Mark.UNDERSAMPLED,
    )
    BEATS_INCOMPLETE = (
        "beats_incomplete", "Some beats lack their iNAV or their imaging readouts.", "Nothing, if they are few.",
    )
    READOUTS_FLAGGED = (
        "readouts_flagged", "Many readouts have a flag that keeps them out of the image.",
        "If they are imaging readouts, list the flag in ignore_flags.",
    )
    READOUTS_NOT_FINITE = (
        "readouts_not_finite", "Readouts with NaN or infinite values were left out.", "Check the converter.",
    )
    READOUTS_ZERO = "readouts_zero", "Readouts that are zero in every coil were left out.", "Check the converter."
    READOUTS_SPIKED = (
        "readouts_spiked", "Readouts with spikes were left out.",
        "For a grid phantom or a thin plate, set spiked_readouts=keep.",
    )
    DEAD_COILS = "dead_coils", "Coils that carry no signal were left out.", "Have the coil checked."
    COILS_INTERRUPTED = (
        "coils_interrupted", "A coil is silent in some beats only.", "Have the coil checked, and expect streaks.",
    )
    RECEIVER_JUMP = (
        "receiver_jump", "The receiver's gain or phase stepped by over 15%, which was corrected.",
        "Have the scanner checked.",
    )
    NOISE_MISSING = (
        "noise_missing", "The noise measurement that the scan names was not found or does not fit.",
        "Give it as noise_file.",
    )
    NOISE_SAMPLES_LEFT_OUT = (
        "noise_samples_left_out", "Noise samples were NaN, infinite or spiked.", "Nothing, if they are few.",
    )
    NOISE_OF_ANOTHER_SCAN = (
        "noise_of_another_scan", "The noise_file is not the measurement that the header names.",
        "Check that it was made with the same coils.",
    )

    # What had to be assumed about the scan.
    TRAJECTORY_UNITS_ASSUMED = (
        "trajectory_units_assumed", "The trajectory fits the header in two different units.", "Set trajectory_units.",
        *_CHECK_ORIENTATION,
    )
    TRAJECTORY_MISFIT = (
        "trajectory_misfit", "The imaging trajectory does not reach the edge of the header's k-space, or passes it.",
        "Check trajectory_units and the header's matrix.", *_CHECK_ORIENTATION,
    )
    TRAJECTORY_MATCH_ASSUMED = (
        "trajectory_match_assumed", "The rows of trajectory_file can be matched to the readouts in more than one way.",
        "Set trajectory_match.",
    )
    TRAJECTORY_FILE_LONGER = (
        "trajectory_file_longer", "The trajectory_file has more rows than the scan has readouts.",
        "Unless the scan stopped early, set trajectory_match or trajectory_first_row.", Severity.SERIOUS, Mark.PARTIAL,
    )
    GIRF_LEFT_OUT = (
        "girf_left_out", "The readouts agree clearly better without the measured gradient response.",
        "Check that girf_file is this scanner's, and that the scan's trajectory is the nominal one.",
    )
    FIELD_MAP_CHANGED = (
        "field_map_changed", "The image is sharper with the field map negated, rescaled or left out, so that was done.",
        "Check the sign and the unit of field_map_file, and that it is of this session.",
    )
    INAV_TRAJECTORY_MISFIT = (
        "inav_trajectory_misfit", "The iNAV's trajectory does not fit its grid.",
        "Check inav_trajectory_scale and the iNAV's matrix.",
    )
    INAV_TRAJECTORY_FILE_LONGER = (
        "inav_trajectory_file_longer", "The iNAV's table in trajectory_file has more rows than an iNAV has readouts.",
        "Give the rows of one iNAV.",
    )
    INAV_FINER_THAN_IMAGING = (
        "inav_finer_than_imaging", "The iNAV has finer voxels than the imaging, so the two may be swapped.",
        "Set inav_marker.",
    )
    INAV_UNMARKED = (
        "inav_unmarked", "The same readouts come in every beat, but nothing marks them as an iNAV.",
        "If they are one, set inav_marker.",
    )
    READOUTS_OUT_OF_ORDER = (
        "readouts_out_of_order", "The readouts are not in order of time, and could not be sorted.",
        "Save them in the order of acquisition.",
    )
    BEAT_ORDER_ASSUMED = "beat_order_assumed", "No time stamp shows which block opens a heartbeat.", "Set beat_order."
    HEARTBEAT_IMPLAUSIBLE = (
        "heartbeat_implausible", "The time stamps give an unlikely heart rate.", "Check tick_ms, or give heartbeat_s.",
    )
    REVERSAL_ASSUMED = (
        "reversal_assumed", "Readouts with flag 22 are taken to run as their trajectory does.",
        "Set reversed_readouts.",
    )
    FLAG_29_KEPT = (
        "flag_29_kept", "Readouts with flag 29 are kept, since Siemens' converter gives it to ordinary ones.",
        "If they are a prescan, set skip_readouts.",
    )
    SEVERAL_MEASUREMENTS = (
        "several_measurements", "The file holds more than one measurement, of which the usual group is taken.",
        "Choose one with hdf5_group.",
    )
    MEASUREMENTS_SUMMED = (
        "measurements_summed", "Several measurements seem to be appended, and go into one image.",
        "Convert each alone.", *_UNRELIABLE,
    )
    PARTS_SUMMED = (
        "parts_summed", "Several repetitions or sets fill different parts of k-space, and go into one image.",
        "Confirm that, or choose one, with pick.",
    )
    GEOMETRY_CHANGED = (
        "geometry_changed", "The position or the directions of the readouts change during the scan.",
        "Acquire one slab, without slab tracking.", *_UNRELIABLE,
    )
    DIRECTIONS_MISSING = (
        "directions_missing", "The scan has no valid direction vectors, so the image is labelled axial.",
        "Do not rely on its orientation.", *_CHECK_ORIENTATION,
    )
    SIGNS_UNCHECKED = (
        "signs_unchecked", "The header names a maker or a table offset, and the site has not stated its axes.",
        "Check on a phantom, then set trajectory_columns or reverse_kspace.", *_CHECK_ORIENTATION,
    )
    KSPACE_REVERSED = (
        "kspace_reversed", "The breathing shows the opposite sign of Siemens' raw data, so every axis was reversed.",
        "Check on a phantom, then set reverse_kspace.", *_CHECK_ORIENTATION,
    )
    FOV_IN_METRES = (
        "fov_in_metres", "The header's field of view is under 1 mm, and is taken to be in metres.",
        "Check the size of the image.",
    )
    HEADER_MISFIT = (
        "header_misfit", "The header's matrix or field of view may not be that of the readouts.",
        "Give matrix and fov_mm.",
    )
    HEADER_COILS = (
        "header_coils", "The header states another number of coils than the readouts have.",
        "Nothing: those of the readouts are used.",
    )
    PARTITIONS_MISFIT = (
        "partitions_misfit", "The partitions of a stack do not fit the header's centre or count.",
        "Set centre_partition, or give matrix and fov_mm.", *_UNRELIABLE,
    )

    # A Pulseq file.
    SEQUENCE_CHANGED = (
        "sequence_changed", "The sequence's text was changed after it was signed.", "Use the file that was played.",
    )
    SEQUENCE_MISFIT = (
        "sequence_misfit", "The sequence may not be that of the scan.",
        "Give the right file, or confirm this one with sequence_match=order.", *_UNRELIABLE,
    )
    SEQUENCE_RESCALED = (
        "sequence_rescaled", "The header has the sequence's matrix and proportions but another size, which is used.",
        "If the header is only a placeholder, set sequence_match=order.",
    )
    SEQUENCE_FOV_ASSUMED = "sequence_fov_assumed", "The sequence does not define its field of view.", "Give fov_mm."
    SEQUENCE_PART_ASSUMED = (
        "sequence_part_assumed", "The sequence has several parts, and one was taken for the imaging.",
        "Set sequence_part.",
    )
    SEQUENCE_NOT_ROTATED = (
        "sequence_not_rotated", "The label NOROT keeps the gradients from turning with the slab.",
        "Check the orientation of the image.", *_CHECK_ORIENTATION,
    )
    SEQUENCE_SHIFTS_VIEW = (
        "sequence_shifts_view", "The sequence's ADC events may shift the field of view by themselves.",
        "Do not rely on the image's position, or shift the slab on the console instead.", *_CHECK_ORIENTATION,
    )
    READOUTS_LOST = (
        "readouts_lost", "By scan_counter, some of the sequence's readouts were lost.",
        "If that counter merely skips, set sequence_match=order.",
    )

    # Recordings of the breathing.
    WAVEFORM_MISSING = (
        "waveform_missing", "The scan lacks the waveform that breathing_waveform names.",
        "Choose one of those in the message.",
    )
    WAVEFORMS_DAMAGED = "waveforms_damaged", "Some waveforms cannot be read, and were left out.", "Check the converter."
    WAVEFORMS_LEFT_OUT = (
        "waveforms_left_out", "The waveforms are larger than the limit, and the later ones were left out.",
        "Send only those of the breathing.",
    )
    BREATHING_ROWS_UNREAD = (
        "breathing_rows_unread", "Over a tenth of the rows of breathing_file have no readable time or number.",
        "Write plain numbers.",
    )
    BREATHING_UNIT_ASSUMED = (
        "breathing_unit_assumed", "The unit of the times in breathing_file was guessed.",
        "Put it in the heading, or give breathing_rate_hz.",
    )

    # Settings, the device and the outputs.
    SETTINGS_IGNORED = (
        "settings_ignored", "Some settings came twice, too late or in the wrong place.",
        "Give each once, in the form that the message shows.",
    )
    STORED_SETTINGS_IGNORED = (
        "stored_settings_ignored", "The settings that are stored with the scan were not used.", "Give them as flags.",
    )
    SETTING_UNUSED = "setting_unused", "A setting needs something that the scan lacks.", "Remove it."
    GPU_UNUSABLE = (
        "gpu_unusable", "CuPy is installed but no GPU can be used, so the CPU did the work.", "Run nrmc doctor.",
    )
    GPU_FAILED = (
        "gpu_failed", "The GPU failed, so the CPU finished the scan.", "Run nrmc doctor, and check the GPU's memory.",
    )
    SERIES_FAILED = (
        "series_failed", "A series other than the final image failed, and was left out.",
        "Read the error in the message.",
    )
    NO_FIELDS = "no_fields", "With save_motion, no nonrigid fields were applied, so no field was saved.", "Nothing."
    VOLUME_LAYOUT = (
        "volume_layout", "A Siemens scanner may mirror an image that is sent as one volume.",
        "Check on a phantom, or set image_layout=slices.",
    )
    SPOOL_FAILED = "spool_failed", "The server could not keep the raw data.", "Make room in the spool's folder."
    IDENTIFIER_LEFT_OUT = (
        "identifier_left_out", "An identifier of the patient or the study does not fit DICOM, and is left out.",
        "Assign the series to its patient and study by hand.",
    )
    REPORT_FAILED = (
        "report_failed", "The report could not be made. The images are unaffected.", "Read the error in the message.",
    )
    DICOM_FAILED = (
        "dicom_failed", "The DICOM series could not be written.",
        "Mend the cause that the message names, and run the scan again.", Severity.ERROR,
    )
    # fmt: on


_BY_CODE: dict[str, Code] = {row.value: row for row in Code}


def row_of(warning: Mapping[str, str]) -> Code | None:
    """The table's row for an entry of `Journal.warnings`. A user's own code has none."""
    return _BY_CODE.get(warning["code"])


def messages_that_mark(warnings: Iterable[Mapping[str, str]], mark: Mark) -> tuple[str, ...]:
    """The messages of those `warnings` that give an image this `mark`."""
    return tuple(each["message"] for each in warnings if (row := row_of(each)) and row.mark is mark)
