"""The respiratory surrogates that a scan without iNAVs may offer: a file here, and an entry in `offered_surrogates`."""

from collections.abc import Sequence

from nrmc_core.data.scan import RECORDING_KINDS, Recording, Scan
from nrmc_core.errors import InputError
from nrmc_core.motion.heart import check_heart_options
from nrmc_core.motion.surrogates.projection import RepeatedReadouts
from nrmc_core.motion.surrogates.recorded import Recorded
from nrmc_core.motion.surrogates.surrogate import CentreOfKspace, ImagingReadouts, Surrogate
from nrmc_core.settings import SETTINGS, TrackingOptions

_BEST_FIRST = SETTINGS["motion_source"].choices


def offered_surrogates(
    recordings: Sequence[Recording], repeated: RepeatedReadouts, options: TrackingOptions
) -> list[Surrogate]:
    """The best first. If the setting motion_source names one, those that would come before it are left out."""
    recorded = (Recorded(each) for kind in RECORDING_KINDS for each in recordings if each.kind == kind)
    offered = [*recorded, repeated.projection(), CentreOfKspace(), ImagingReadouts()]
    return [each for each in offered if _BEST_FIRST.index(each.name) >= _BEST_FIRST.index(options.motion_source)]


def check_surrogates(scan: Scan, options: TrackingOptions) -> None:
    """Raises InputError if the start of a scan without iNAVs already shows that it cannot be tracked as asked."""
    if options.motion_source == "file" and not any(each.kind == "file" for each in scan.recordings):
        raise InputError("motion_source is file, but no trace is given. Name one with --set breathing_file=FILE.")
    if options.heart_centre_mm:
        check_heart_options(scan.grid, options)
