"""One slice, echo and cardiac phase out of a scan that holds several."""

import re
from collections import Counter

from gadgets.mrd.acquisition import Acquisition
from nrmc_core.errors import InputError

SEPARATE_IMAGES = {"slice": "slices", "contrast": "echoes", "phase": "cardiac phases"}
"""The counters whose values cannot share an image."""
_NOT_PICKED = "another slice, echo or cardiac phase"


class Picker:
    """Applies the setting `pick` to each beat of a scan, and refuses a mixture that it leaves."""

    def __init__(self, pick: str, left_out: Counter[str]) -> None:
        self._wanted = _parse(pick)
        self._left_out = left_out
        self._seen: dict[str, set[int]] = {name: set() for name in self._wanted}
        self._first: dict[str, int] = {}

    def apply(self, imaging: list[Acquisition], inav: list[Acquisition]) -> tuple[list[Acquisition], list[Acquisition]]:
        """What is left of a beat's two blocks. A beat that served only other images loses its iNAV too."""
        kept, kept_inav = imaging, inav
        for name, value in self._wanted.items():
            self._seen[name].update(_counter(each, name) for each in imaging)
            kept = [each for each in kept if _counter(each, name) == value]
            # One iNAV may serve every image, whatever its own counters say.
            kept_inav = [each for each in kept_inav if _counter(each, name) == value] or kept_inav
        if imaging and not kept:
            kept_inav = []
        if dropped := len(imaging) + len(inav) - len(kept) - len(kept_inav):
            self._left_out[_NOT_PICKED] += dropped
        for each in kept:
            self._refuse_mixture(each)
        return kept, kept_inav

    def finish(self) -> None:
        """Raises InputError if the setting matched none of the imaging readouts."""
        if not self._first and any(self._seen.values()):
            present = " and ".join(f"{name} {sorted(values)!s:.80}" for name, values in self._seen.items())
            raise InputError(f"No imaging readout matches the setting pick. The scan has {present}.")

    def _refuse_mixture(self, readout: Acquisition) -> None:
        for name, plural in SEPARATE_IMAGES.items():
            value = _counter(readout, name)
            if value != self._first.setdefault(name, value):
                choice = ",".join(f"{key}={each}" for key, each in (self._wanted | {name: self._first[name]}).items())
                raise InputError(
                    f"The scan mixes several {plural} (counter `{name}`), and makes one image. Choose one, as in "
                    f"--set pick={choice}; or, if that counter marks the iNAVs, set inav_marker, as in {name}={value}."
                )


def _counter(readout: Acquisition, name: str) -> int:
    return int(readout.head["idx"][name])


def _parse(pick: str) -> dict[str, int]:
    wanted = {}
    for part in filter(None, pick.lower().replace(" ", "").split(",")):
        match = re.fullmatch("(slice|contrast|echo|phase)=([0-9]{1,5})", part)
        if not match:
            raise InputError(
                f"Setting pick cannot be {pick!r:.60}: give slice, contrast (or echo) or phase with its value, "
                "as in contrast=1 or slice=0,phase=2."
            )
        wanted[match[1].replace("echo", "contrast")] = int(match[2])
    return wanted
