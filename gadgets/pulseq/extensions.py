"""Read what the extensions of a Pulseq file say of each block: its labels, triggers and rotation."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.spatial.transform import Rotation

from gadgets.mrd.acquisition import LINE, PARTITION
from gadgets.pulseq.rows import rows_of, with_row_0
from gadgets.pulseq.sections import Sections, parse_table
from nrmc_core.arrays import IntArray, Mask, RealArray
from nrmc_core.errors import InputError

COUNTER_OF_LABEL = {
    "LIN": LINE, "PAR": PARTITION, "SLC": "slice", "ECO": "contrast", "PHS": "phase",
    "REP": "repetition", "SET": "set", "SEG": "segment", "AVG": "average",
}  # fmt: skip
"""The MRD encoding counter in which each Pulseq label arrives, as Siemens' converter maps them."""

_LABELS = [*COUNTER_OF_LABEL, "NAV", "NOISE", "REF", "IMA", "NOROT", "ONCE"]
"""The labels that are read. No other says anything that a reconstruction needs."""
_KNOWN = {"TRIGGERS", "LABELSET", "LABELINC", "ROTATIONS", "DELAYS", "RF_SHIMS"}
_INPUT_TRIGGER = 2
"""The type of a trigger that the scanner waits for, such as the ECG's, as opposed to one that it sends."""
_MOST_IN_A_BLOCK = 64
"""The most extensions in one block. It is far above any real use, and ends a linked list that runs in a circle."""
_Uses: TypeAlias = dict[str, tuple[IntArray, RealArray]]
"""For each known extension, the blocks that use it, and the ID of the entry that each of them refers to."""


@dataclass(frozen=True)
class Extensions:
    """Arrays are [block] unless stated."""

    labels: dict[str, IntArray]
    """The value of each label that the file uses, after the block's own changes to it."""
    awaits_trigger: Mask
    trigger_end_s: RealArray
    rotation: IntArray
    """The index of the block's matrix in `rotations`."""
    rotations: RealArray
    """[rotation, 3, 3] the rotation matrices, of which the first is the identity."""


def read_extensions(sections: Sections, first_links: RealArray) -> Extensions:
    """Read all extensions. `first_links` [block] is the ID of the first link in each block's list, or 0 for none."""
    if unknown := sorted(set(sections.definitions.get("RequiredExtensions", "").split()) - _KNOWN):
        raise InputError(f"It requires the extension {unknown[0]!r:.40}, which is not known. Save it without that.")
    count, used = len(first_links), _follow_lists(sections, first_links)
    awaits, end_s = _triggers(sections, used, count)
    rotation, rotations = _rotations(sections, used, count)
    return Extensions(_labels(sections, used, count), awaits, end_s, rotation, rotations)


def _triggers(sections: Sections, used: _Uses, count: int) -> tuple[Mask, RealArray]:
    """Return for each of `count` blocks whether it waits for a trigger, and when its last trigger event ends."""
    blocks, triggers = _looked_up(used, "TRIGGERS", sections.table("extension TRIGGERS", 5))
    awaits, end_s = np.zeros(count, bool), np.zeros(count)
    awaits[blocks[triggers[:, 1] == _INPUT_TRIGGER]] = True
    np.maximum.at(end_s, blocks, triggers[:, 3:].sum(axis=1) / 1e6)
    return awaits, end_s


def _rotations(sections: Sections, used: _Uses, count: int) -> tuple[IntArray, RealArray]:
    """Return the index of each block's rotation [block], and the matrices [rotation, 3, 3]."""
    quaternions = np.vstack([[0, 1, 0, 0, 0], sections.table("extension ROTATIONS", 5)])
    if (abs(np.linalg.norm(quaternions[:, 1:], axis=1) - 1) > 0.01).any():
        raise InputError("Its ROTATIONS are not all unit quaternions.")
    rotation, (blocks, ids) = np.zeros(count, np.intp), used["ROTATIONS"]
    rotation[blocks] = rows_of(quaternions[:, 0], ids, "rotation")
    return rotation, Rotation.from_quat(quaternions[:, 1:], scalar_first=True).as_matrix()


def _follow_lists(sections: Sections, first_links: RealArray) -> _Uses:
    """Walk every block's linked list of extensions, and sort what is found by the kind of extension."""
    links = with_row_0(sections.table("[EXTENSIONS]", 4))
    blocks, wanted, found = np.arange(len(first_links)), first_links, []
    for _ in range(_MOST_IN_A_BLOCK):
        blocks, wanted = blocks[wanted != 0], wanted[wanted != 0]
        _, kinds, ids, wanted = links[rows_of(links[:, 0], wanted, "extension")].T
        found.append(np.column_stack([blocks, kinds, ids]))
        if not wanted.any():
            break
    else:
        raise InputError(f"A block has more than {_MOST_IN_A_BLOCK} extensions, or their list runs in a circle.")
    blocks, kinds, ids = np.concatenate(found).T
    if undeclared := set(np.unique(kinds).tolist()) - set(sections.extensions.values()):
        raise InputError(f"It uses an extension of type {min(undeclared):g}, which it lacks. It may be cut off.")
    masks = {name: kinds == sections.extensions.get(name) for name in _KNOWN}
    return {name: (blocks[mask].astype(np.intp), ids[mask]) for name, mask in masks.items()}


def _looked_up(used: _Uses, name: str, table: RealArray) -> tuple[IntArray, RealArray]:
    """Return the blocks that use the extension `name`, and the row of its `table` that each refers to."""
    (blocks, ids), table = used[name], with_row_0(table)
    return blocks, table[rows_of(table[:, 0], ids, name)]


def _labels(sections: Sections, used: _Uses, count: int) -> dict[str, IntArray]:
    """Return each label's value [block]. It holds until it is changed, and a block sets it before it increments it."""
    numbers = defaultdict(lambda: b"-1", {name.encode(): b"%d" % place for place, name in enumerate(_LABELS)})
    changes = []
    for name in ("LABELSET", "LABELINC"):
        body = re.sub(rb"\b[A-Za-z]\w*", lambda word: numbers[word[0]], sections.bodies.get(f"extension {name}", b""))
        changes.append(_looked_up(used, name, parse_table(body, name, 3)))
    (set_in, sets), (raised_in, raises) = changes
    labels = {}
    for place in np.union1d(sets[:, 2], raises[:, 2]):
        if place in range(len(_LABELS)):
            is_set, is_raised = sets[:, 2] == place, raises[:, 2] == place
            rises = np.bincount(raised_in[is_raised], raises[is_raised, 1], count)
            base, latest, blocks = np.zeros(count), np.zeros(count, np.intp), set_in[is_set]
            base[blocks], latest[blocks] = sets[is_set, 1] - (rises.cumsum() - rises)[blocks], blocks
            labels[_LABELS[int(place)]] = (base[np.maximum.accumulate(latest)] + rises.cumsum()).astype(np.intp)
    return labels
