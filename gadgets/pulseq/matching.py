"""Pair a scan's readouts with those of its sequence, in order, and refuse a scan that another sequence made.

Without a signature or labels, another sequence with the same readout lengths and timing cannot be told from the right
one. If its scan is shorter, it passes for a partial scan.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gadgets.ingest.pick import MEASUREMENT, counter, parse_pick
from gadgets.mrd.acquisition import DUMMY, LAST_IN_MEASUREMENT, NOISE, Acquisition, CutOff
from gadgets.mrd.header import Header
from gadgets.pulseq.extensions import COUNTER_OF_LABEL
from gadgets.pulseq.identity import stated_signature
from gadgets.pulseq.kinds import Kind
from gadgets.pulseq.plan import Plan
from gadgets.pulseq.runs import Runs
from gadgets.pulseq.timing_check import TimingCheck
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.quality.warnings import Code
from nrmc_core.runtime.journal import Journal
from nrmc_core.sequence.systems import MOST_SAMPLES
from nrmc_core.settings import InputOptions

_WRONG_SEQUENCE = "The sequence does not belong to this scan"
_COMPARED_LABELS = "LIN", "PAR"
"""The labels that must agree. A scanner may change the others when it segments a long ADC or repeats the sequence."""


class Matcher:
    """Follows one scan through its sequence.

    An index numbers a readout in the file. A place numbers it in the present run of the sequence. The two differ when
    the scanner repeats the sequence, since readouts with the label ONCE are then left out.
    """

    def __init__(self, plan: Plan, header: Header, options: InputOptions, journal: Journal) -> None:
        self._plan, self._sequence, self._options, self._journal = plan, plan.sequence, options, journal
        self._is_strict, self._measurement = options.sequence_match == AUTO, parse_pick(options.pick).get(MEASUREMENT)
        is_in_doubt = self._is_strict and not stated_signature(header)
        self._timing = TimingCheck(plan.sequence, options.tick_ms, header.vendor) if is_in_doubt else None
        self._runs = Runs(plan.sequence, is_repeated=options.extra_readouts == "repeat")
        longest = min([*plan.sequence.sections.numbers("MaxAdcSegmentLength"), MOST_SAMPLES])
        self._may_come_in_pieces = plan.sequence.samples > (0 if options.trajectory_samples == "join" else longest)
        self._all_come_whole = not self._may_come_in_pieces.any()
        self._order = np.arange(len(plan.sequence))
        """[place] the index of each readout in this run of the sequence."""
        self._next = self._repeat = 0
        self._pieces: list[Acquisition] = []
        self._scan_counters: list[int] = []
        """The last two values of `scan_counter`, whose steps show lost readouts."""
        self._labels_seen: set[str] = set()
        """The labels whose counters have been nonzero. A converter that knows no labels leaves them all at zero."""
        self._extra = self._lost = 0
        self._flagged_noise = 0
        """The number of readouts with the noise flag since the last readout that was matched."""

    def annotate(self, acquisitions: Iterable[Acquisition]) -> Iterator[Acquisition]:
        """Yield the readouts with the trajectory, flags and counters that the sequence gives each.

        Raises InputError if the scan is another sequence's, and CutOff after the last readout of a scan that stopped
        early.
        """
        has_end = False
        for number, readout in enumerate(self._runs.read_ahead(acquisitions)):
            if number == 0:
                self._order = self._runs.starting_now(is_first=True)
            if readout.has_flag(NOISE):
                yield self._annotate_noise(readout)
            elif self._is_outside_sequence(readout):
                yield readout
            elif annotated := self._match(readout):
                yield annotated
            self._scan_counters = [*self._scan_counters[-1:], int(readout.head["scan_counter"])]
            has_end = readout.has_flag(LAST_IN_MEASUREMENT)
        self._finish(has_end)

    def _annotate_noise(self, readout: Acquisition) -> Acquisition:
        """Return a flagged noise readout, with the sequence's dwell time if the sequence expects noise here.

        It uses up no place in the sequence, since the scanner may have added it of its own accord.
        """
        if self._mismatch_reason(readout, self._next, by_labels=False) or self._kind(self._next) != Kind.NOISE:
            return readout
        self._flagged_noise += 1
        return self._plan.annotate(readout, int(self._order[self._next]), self._repeat)

    def _is_outside_sequence(self, readout: Acquisition) -> bool:
        """Whether the readout is empty, a dummy of the scanner's own, or part of another measurement."""
        if self._measurement is not None and counter(readout, MEASUREMENT) not in (self._measurement, 0):
            return True
        return not readout.data.size or (readout.has_flag(DUMMY) and bool(self._mismatch_reason(readout, self._next)))

    def _kind(self, place: int) -> Kind:
        return Kind(self._plan.kinds[self._order[place]])

    def _match(self, readout: Acquisition) -> Acquisition | None:
        """Pair a readout with the next of the sequence, and return it annotated.

        Returns None if it is only a piece of a longer ADC, belongs to another part, or comes after the sequence's end.
        """
        if self._next == len(self._order) and self._options.extra_readouts == "repeat":
            self._order, self._next, self._repeat = self._runs.starting_now(is_first=False), 0, self._repeat + 1
        if self._next == len(self._order):
            self._extra += 1
            return None
        if not self._pieces:
            self._next = self._place_of(readout)
            self._labels_seen.update(label for label in _COMPARED_LABELS if counter(readout, COUNTER_OF_LABEL[label]))
        self._pieces.append(readout)
        index = int(self._order[self._next])
        if len({piece.data.shape for piece in self._pieces}) > 1:
            raise InputError(
                f"{_WRONG_SEQUENCE}: its readout {index + 1} would have come in pieces of different sizes."
            )
        if len(self._pieces) * readout.data.shape[1] < self._sequence.samples[index]:
            return None
        whole, self._pieces, self._next = _joined(self._pieces), [], self._next + 1
        if self._timing and self._plan.kinds[index] == Kind.IMAGING:
            self._timing.add(whole, index)
        return None if self._plan.kinds[index] == Kind.OTHER_PART else self._plan.annotate(whole, index, self._repeat)

    def _place_of(self, readout: Acquisition) -> int:
        """Return the readout's place in the sequence, or raise InputError if it fits none.

        That is the next place, unless the noise readouts came separately or `scan_counter` shows that readouts were
        lost.
        """
        number = int(readout.head["scan_counter"])
        likely, *places = self._places_around_noise(number)
        counts_by_one = len(self._scan_counters) == 2 and self._scan_counters[1] == self._scan_counters[0] + 1
        lost = number - self._scan_counters[1] - 1 if counts_by_one and self._all_come_whole else 0
        if self._is_strict and lost > 0 and not self._mismatch_reason(readout, likely + lost):
            self._lost += lost
            return likely + lost
        for place in (likely, *places):
            if not self._mismatch_reason(readout, place):
                return place
        uid = counter(readout, MEASUREMENT)
        prescan = f" If {MEASUREMENT} {uid} is only a prescan, choose the scan with pick." if uid else ""
        raise InputError(f"{_WRONG_SEQUENCE}: {self._mismatch_reason(readout, likely)}{prescan * (self._next == 0)}")

    def _places_around_noise(self, number: int) -> list[int]:
        """Return the places that a readout without the noise flag may have, with the likelier first.

        Where the sequence expects noise, the readout is either that noise, unflagged, or the first readout after it.
        `number` is its `scan_counter`.
        """
        here, flagged = self._next, self._flagged_noise
        self._flagged_noise = 0
        if self._kind(here) != Kind.NOISE:
            return [here]
        planned = int(np.argmax(self._plan.kinds[self._order[here:]] != Kind.NOISE))
        is_labelled = self._sequence.label("NOISE")[self._order[here]]
        # Gadgetron may have taken the noise. The counter then shows it, whether that starts at 0 or at 1.
        was_taken = not self._scan_counters and number > 1 and number - planned in (0, 1)
        has_passed = was_taken or flagged >= (1 if is_labelled else planned)
        return [here + planned, here] if has_passed else [here, here + planned]

    def _mismatch_reason(self, readout: Acquisition, place: int, by_labels: bool = True) -> str:
        """Return why `readout` cannot be the one at this `place`, or an empty string if it can."""
        if place >= len(self._order):
            return "it has ended."
        index, samples = int(self._order[place]), readout.data.shape[1]
        planned = int(self._sequence.samples[index])
        divides = 0 < samples < planned and not planned % samples
        if samples != planned and not (divides and self._may_come_in_pieces[index]):
            pieces = " If the scanner cut it into pieces, --set trajectory_samples=join." * divides
            return f"its readout {index + 1} has {planned} samples, and the scan's has {samples}.{pieces}"
        for label in _COMPARED_LABELS if self._is_strict and by_labels else ():
            found, values = counter(readout, COUNTER_OF_LABEL[label]), self._sequence.labels.get(label)
            if (found or label in self._labels_seen) and values is not None and found != values[index] % 2**16:
                return (
                    f"its readout {index + 1} has the label {label} {values[index]}, and the scan's has {found}. If "
                    "the scanner counts by itself, --set sequence_match=order."
                )
        return ""

    def _finish(self, has_end: bool) -> None:
        """Report extra or lost readouts and a doubtful timing, and raise CutOff if the scan is short.

        `has_end` says that the scan's last readout has flag 25 (last in measurement).
        """
        count, extra, lost = len(self._order), self._extra, self._lost
        if extra and self._options.extra_readouts != "leave_out":
            raise InputError(
                f"{_WRONG_SEQUENCE}: it has {count} readouts, and the scan {count + extra}. "
                "If the scanner ran it several times, --set extra_readouts=repeat; if the last are surplus, "
                "extra_readouts=leave_out."
            )
        if extra:
            self._journal.infer("readouts_past_the_sequence", extra)
        if lost:
            self._journal.warn(
                Code.READOUTS_LOST,
                f"By scan_counter, {lost} of the sequence's readouts were lost amid the scan. If that counter merely "
                "skips, the later ones have the wrong trajectory: --set sequence_match=order.",
            )
        is_short = self._next < count and self._order[self._next] <= self._plan.last_used
        doubts = "; ".join(self._timing.doubts()) if self._timing else ""
        if doubts and is_short and has_end:
            raise InputError(
                f"{_WRONG_SEQUENCE}: it has {count} readouts, the scan ends with flag 25 after {self._next}, "
                f"and {doubts}. Give the file that was played; or insist with --set sequence_match=order."
            )
        if doubts:
            self._journal.warn(
                Code.SEQUENCE_MISFIT,
                f"The sequence may not be this scan's: {doubts}. If it is another, the image is wrong. If it is right, "
                "say so with sequence_match=order.",
            )
        if is_short:
            doubt = " Yet flag 25 marks its end, so check that this is the sequence that was played." * has_end
            raise CutOff(f"The scan stopped after {self._next} of its sequence's {count} readouts.{doubt}")


def _joined(pieces: list[Acquisition]) -> Acquisition:
    if len(pieces) == 1:
        return pieces[0]
    head = pieces[0].head.copy()
    head["discard_post"] = pieces[-1].head["discard_post"]
    return replace(pieces[0], head=head, data=np.concatenate([piece.data for piece in pieces], axis=1))
