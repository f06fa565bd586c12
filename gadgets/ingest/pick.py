"""Choose one measurement, slice, echo, cardiac phase or repetition of several, as the setting `pick` says."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from gadgets.mrd.acquisition import Acquisition
from nrmc_core.errors import InputError
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.settings import InputOptions

MEASUREMENT = "measurement_uid"
SEPARATE_IMAGES = {MEASUREMENT: "measurements", "slice": "slices", "contrast": "echoes", "phase": "cardiac phases"}
"""The counters whose different values cannot share an image, each with its plural for messages."""
REPEATS = "repetition", "set"
"""The counters whose values may or may not share an image; see `repeats`."""
_NOT_PICKED = "another slice, echo or cardiac phase"
_ALL_MEASUREMENTS = f"{MEASUREMENT}=all"
_MOST_RESTARTS = 3
"""Up to this many restarts of `scan_counter` suggest appended measurements.

It is a judgement. A counter that restarts more often probably counts within something smaller, such as a heartbeat.
"""


class Picker:
    """Applies the settings `pick`, `skip_readouts` and `skip_per_beat`, and refuses a scan that still mixes images."""

    def __init__(self, options: InputOptions, left_out: Counter[str]) -> None:
        self._wanted = parse_pick(options.pick)
        self._left_out = left_out
        self._to_skip, self._skip_per_beat = options.skip_readouts, options.skip_per_beat
        together = options.kz_from, MEASUREMENT * (_ALL_MEASUREMENTS in _terms(options.pick))
        self._separate = [name for name in SEPARATE_IMAGES if name not in together]
        self._to_skip_in_run, self._run = 0, -1
        self._seen: dict[str, set[int]] = {name: set() for name in self._wanted}
        self._first: dict[str, int] = {}
        self._picked = self._kept = 0
        """The number of imaging readouts that `pick` chose, and the number of those that were not skipped."""
        self._restarts = self._first_number = self._last_number = 0
        """How often `scan_counter` has started again, and its first and latest values."""

    def of_measurement(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Pass on only the readouts of the chosen measurement, and those with ID 0, which navigators often have.

        This comes before roles and beats are inferred, since another measurement may differ in every way.
        """
        wanted = self._wanted.get(MEASUREMENT)
        for acquisition in acquisitions:
            if wanted is None or (uid := counter(acquisition, MEASUREMENT)) in (wanted, 0):
                yield acquisition
            else:
                self._seen[MEASUREMENT].add(uid)
                self._left_out["another measurement"] += 1

    def apply(self, imaging: list[Acquisition], inav: list[Acquisition]) -> tuple[list[Acquisition], list[Acquisition]]:
        """Return the imaging and iNAV readouts of one beat that are kept. A beat that loses all its imaging loses its
        iNAV.
        """
        kept, kept_inav = imaging, inav
        for name, value in self._wanted.items():
            self._seen[name].update(counter(each, name) for each in imaging)
            kept = [each for each in kept if counter(each, name) == value]
            # One iNAV may serve every image, whatever its own counters say.
            kept_inav = [each for each in kept_inav if counter(each, name) == value] or kept_inav
        picked, kept = len(kept), self._after_skipping(kept)
        self._picked += picked
        if imaging and not kept:
            kept_inav = []
        if dropped := len(imaging) + len(inav) - picked - len(kept_inav):
            self._left_out[_NOT_PICKED if self._wanted else "iNAV of a skipped heartbeat"] += dropped
        for each in kept:
            self._refuse_mixture(each)
            self._count_restarts(each)
        return kept, kept_inav

    def finish(self, journal: Journal) -> None:
        """Raise InputError if `pick` matched no imaging readout, and warn if measurements seem to be appended."""
        if not self._picked and any(self._seen.values()):
            present = " and ".join(f"{name} {sorted(values)!s:.80}" for name, values in self._seen.items())
            raise InputError(f"No imaging readout matches the setting pick. The scan has {present}.")
        if 0 < self._restarts <= _MOST_RESTARTS:
            journal.warn(
                Code.MEASUREMENTS_SUMMED,
                "The readouts' scan_counter starts again within the scan, so several measurements may have been "
                f"appended. With one {MEASUREMENT} they cannot be told apart, and all go into one image.",
            )

    def _after_skipping(self, imaging: list[Acquisition]) -> list[Acquisition]:
        """Drop the scan's first `skip_readouts` readouts, and the first `skip_per_beat` of each beat or run."""
        leading = min(self._to_skip, len(imaging))
        self._to_skip -= leading
        if imaging and imaging[0].run != self._run:
            self._to_skip_in_run, self._run = self._skip_per_beat, -1 if imaging[0].run is None else imaging[0].run
        kept = imaging[max(leading, self._to_skip_in_run) :]
        self._to_skip_in_run = max(self._to_skip_in_run - len(imaging), 0)
        if len(kept) < len(imaging):
            self._left_out["skipped by a setting"] += len(imaging) - len(kept)
        return kept

    def _refuse_mixture(self, readout: Acquisition) -> None:
        """Raise InputError if this readout belongs to another image than the first one did."""
        for name in tuple(self._separate):
            value = counter(readout, name)
            if value == self._first.setdefault(name, value):
                continue
            if name == MEASUREMENT and self._kept == 1:  # Some writers number their readouts with it.
                self._separate.remove(name)
                continue
            choice = ",".join(f"{key}={each}" for key, each in (self._wanted | {name: self._first[name]}).items())
            otherwise = f"; or, if that counter marks the iNAVs, set inav_marker, as in {name}={value}"
            otherwise += "; or, if it counts partitions, kz_from=slice" * (name == "slice")
            raise InputError(
                f"The scan mixes several {SEPARATE_IMAGES[name]} (counter `{name}` is {self._first[name]}, then "
                f"{value}), and makes one image. Choose one, as in --set pick={choice}"
                f"{f'; or, if they are parts of one, {_ALL_MEASUREMENTS}' if name == MEASUREMENT else otherwise}."
            )

    def _count_restarts(self, readout: Acquisition) -> None:
        number = int(readout.head["scan_counter"])
        if not self._kept:
            self._first_number = number
        self._restarts += number <= self._first_number < self._last_number
        self._kept, self._last_number = self._kept + 1, number


def counter(readout: Acquisition, name: str) -> int:
    """Return the value of one of a readout's encoding counters, or of its `measurement_uid`."""
    return int(readout.head[name] if name == MEASUREMENT else readout.head["idx"][name])


def is_open(pick: str, name: str) -> bool:
    """Whether the setting `pick` says nothing of the counter `name`."""
    return not any(term.startswith(f"{name}=") for term in _terms(pick))


def _terms(pick: str) -> list[str]:
    return list(filter(None, pick.lower().replace(" ", "").split(",")))


def parse_pick(pick: str) -> dict[str, int]:
    """Parse the setting `pick`: "slice=0,echo=1" gives {"slice": 0, "contrast": 1}. Raises InputError."""
    wanted, together = {}, [f"{name}=all" for name in (MEASUREMENT, *REPEATS)]
    for part in (part for part in _terms(pick) if part not in together):
        match = re.fullmatch(f"(slice|contrast|echo|phase|repetition|set|{MEASUREMENT})=([0-9]{{1,10}})", part)
        if not match:
            raise InputError(
                f"Setting pick cannot be {pick!r:.60}: give slice, contrast (or echo), phase, repetition, set or "
                f"{MEASUREMENT} with its value, as in contrast=1 or slice=0,phase=2."
            )
        wanted[match[1].replace("echo", "contrast")] = int(match[2])
    return wanted
