"""Pairs a scan's readouts with those of its sequence, in order, and refuses a scan that another sequence made."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.mrd.acquisition import DUMMY, LAST_IN_MEASUREMENT, NOISE, Acquisition, CutOff
from gadgets.mrd.pick import MEASUREMENT, counter, parse_pick
from gadgets.pulseq.extensions import COUNTER_OF_LABEL
from gadgets.pulseq.kinds import Kind
from gadgets.pulseq.plan import Plan
from nrmc_core.errors import InputError
from nrmc_core.journal import Journal
from nrmc_core.options import AUTO
from nrmc_core.settings import InputOptions

_FOREIGN = "The sequence does not belong to this scan"
_LONGEST_SIEMENS_ADC = 8192
_COMPARED_LABELS = "LIN", "PAR"
"""A scanner may change the others, as it cuts a long ADC into segments or repeats the sequence."""


class Matcher:
    """For one scan."""

    def __init__(self, plan: Plan, options: InputOptions, journal: Journal) -> None:
        self._plan, self._sequence, self._options, self._journal = plan, plan.sequence, options, journal
        self._is_strict, self._measurement = options.sequence_match == AUTO, parse_pick(options.pick).get(MEASUREMENT)
        longest = min([*plan.sequence.sections.numbers("MaxAdcSegmentLength"), _LONGEST_SIEMENS_ADC])
        self._may_come_in_pieces = plan.sequence.samples > (0 if options.trajectory_samples == "join" else longest)
        self._order = np.arange(len(plan.sequence))
        """The readouts of this run of the sequence."""
        self._next = self._repeat = 0
        self._pieces: list[Acquisition] = []
        self._numbers: list[int] = []
        """The last two values of `scan_counter`."""
        self._carried: set[str] = set()
        """The labels that the scan has shown. A converter that knows none leaves the counters at zero."""
        self._count: Counter[str] = Counter()

    def describe(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Raises InputError for another sequence's scan, and CutOff after the last of one that stopped early."""
        has_end = False
        for readout in acquisitions:
            if self._is_apart(readout):
                yield readout
            elif described := self._take(readout):
                yield described
            self._numbers = [*self._numbers[-1:], int(readout.head["scan_counter"])]
            has_end = readout.has_flag(LAST_IN_MEASUREMENT)
        self._finish(has_end)

    def _is_apart(self, readout: Acquisition) -> bool:
        """The scanner's own noise and dummies, and other measurements, are no part of the sequence."""
        if self._measurement is not None and counter(readout, MEASUREMENT) not in (self._measurement, 0):
            return True
        if not readout.has_flag(NOISE | DUMMY) and readout.data.size:
            return False
        expects_noise = self._next < len(self._order) and self._plan.kinds[self._order[self._next]] == Kind.NOISE
        return bool(self._misfit(readout, self._next)) or (readout.has_flag(NOISE) and not expects_noise)

    def _take(self, readout: Acquisition) -> Acquisition | None:
        if self._next == len(self._order) and self._options.extra_readouts == "repeat":
            once = self._sequence.labels.get("ONCE", np.zeros(len(self._sequence)))
            self._order, self._next, self._repeat = np.flatnonzero(once == 0), 0, self._repeat + 1
        if self._next == len(self._order):
            self._count["extra"] += 1
            return None
        if not self._pieces:
            self._next = self._place_of(readout)
            self._carried.update(label for label in _COMPARED_LABELS if counter(readout, COUNTER_OF_LABEL[label]))
        self._pieces.append(readout)
        index = int(self._order[self._next])
        if len({piece.data.shape for piece in self._pieces}) > 1:
            raise InputError(f"{_FOREIGN}: its readout {index + 1} would have come in pieces of different sizes.")
        if len(self._pieces) * readout.data.shape[1] < self._sequence.samples[index]:
            return None
        whole, self._pieces, self._next = _joined(self._pieces), [], self._next + 1
        return None if self._plan.kinds[index] == Kind.OTHER_PART else self._plan.describe(whole, index, self._repeat)

    def _place_of(self, readout: Acquisition) -> int:
        """The next, unless readouts were lost, or Gadgetron has taken the noise."""
        here, number, places = self._next, int(readout.head["scan_counter"]), [self._next]
        if self._plan.kinds[self._order[here]] == Kind.NOISE and not readout.has_flag(NOISE):
            after_noise = here + int(np.argmax(self._plan.kinds[self._order[here:]] != Kind.NOISE))
            is_labelled = "NOISE" in self._sequence.labels and self._sequence.labels["NOISE"][self._order[here]]
            places.insert(0 if is_labelled and number > after_noise else 1, after_noise)
        counts_by_one = len(self._numbers) == 2 and self._numbers[1] == self._numbers[0] + 1
        lost = number - self._numbers[1] - 1 if counts_by_one and not self._may_come_in_pieces.any() else 0
        if self._is_strict and lost > 0:
            places.insert(0, here + lost)
        for place in places:
            if not self._misfit(readout, place):
                self._count["lost"] += lost * (lost > 0 and place == here + lost)
                return place
        raise InputError(f"{_FOREIGN}: {self._misfit(readout, here)}")

    def _misfit(self, readout: Acquisition, place: int) -> str:
        """Why `readout` cannot be that one of the sequence; empty if it can."""
        if place >= len(self._order):
            return "it has ended."
        index, samples = int(self._order[place]), readout.data.shape[1]
        planned = int(self._sequence.samples[index])
        divides = 0 < samples < planned and not planned % samples
        if samples != planned and not (divides and self._may_come_in_pieces[index]):
            pieces = " If the scanner cut it into pieces, --set trajectory_samples=join." * divides
            return f"its readout {index + 1} has {planned} samples, and the scan's has {samples}.{pieces}"
        for label in _COMPARED_LABELS if self._is_strict else ():
            found, values = counter(readout, COUNTER_OF_LABEL[label]), self._sequence.labels.get(label)
            if (found or label in self._carried) and values is not None and found != values[index] % 2**16:
                return (
                    f"its readout {index + 1} has the label {label} {values[index]}, and the scan's has {found}. If "
                    "the scanner counts by itself, --set sequence_match=order."
                )
        return ""

    def _finish(self, has_end: bool) -> None:
        count, extra, lost = len(self._order), self._count["extra"], self._count["lost"]
        if extra and self._options.extra_readouts != "leave_out":
            raise InputError(
                f"{_FOREIGN}: it has {count} readouts, and the scan {count + extra}. If the scanner ran it several "
                "times, --set extra_readouts=repeat; if the last are surplus, extra_readouts=leave_out."
            )
        if extra:
            self._journal.infer("readouts_past_the_sequence", extra)
        if lost:
            self._journal.warn(
                "readouts_lost",
                f"By scan_counter, {lost} of the sequence's readouts were lost amid the scan. If that counter merely "
                "skips, the later ones have the wrong trajectory: --set sequence_match=order.",
            )
        if self._next < count and self._order[self._next] <= self._plan.last_used:
            doubt = " Yet flag 25 marks its end, so check that this is the sequence that was played." * has_end
            raise CutOff(f"The scan stopped after {self._next} of its sequence's {count} readouts.{doubt}")


def _joined(pieces: list[Acquisition]) -> Acquisition:
    if len(pieces) == 1:
        return pieces[0]
    head = pieces[0].head.copy()
    head["discard_post"] = pieces[-1].head["discard_post"]
    return replace(pieces[0], head=head, data=np.concatenate([piece.data for piece in pieces], axis=1))
