"""Save a built sequence as a signed Pulseq file."""

import hashlib
import re
from pathlib import Path

import numpy as np

from gadgets.pulseq.writing.builder import Builder
from nrmc_core.sequence.cones import AZIMUTHS

_ROTATIONS = "ROTATIONS"


def save_sequence(built: Builder, path: Path, form: str) -> str:
    """Write the sequence in the format `form` to `path`, which must end in .seq, and return its MD5 signature."""
    rotations = _linked_rotations(built) if built.rotates else ""
    built.sequence.write(
        str(path), create_signature=False, remove_duplicates=False, check_timing=False, v141_compat=form == "1.4"
    )
    # The library states its own version, such as 1.5.0post1, and a scanner reads only a number.
    revision = 0 if form == "1.5" else 1
    text = re.sub(r"(?m)^revision .*", f"revision {revision}", path.read_text("ascii"), count=1)
    if rotations:
        text = text.replace("[DEFINITIONS]\n", f"[DEFINITIONS]\nRequiredExtensions {_ROTATIONS}\n", 1)
        text = re.sub(r"(?m)^(#.*\n)*\[SHAPES\]", lambda shapes: rotations + shapes[0], text, count=1)
    signature = hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()
    path.write_bytes(f"{text}\n[SIGNATURE]\nType md5\nHash {signature}\n".encode())
    return signature


def _linked_rotations(built: Builder) -> str:
    """Link each cone's block to its rotation about z, and return the text of the ROTATIONS section.

    `pypulseq` cannot write that section, but its lists of extensions can refer to one.
    """
    sequence = built.sequence
    kind, azimuths = sequence.get_extension_type_ID(_ROTATIONS), sorted(set(built.azimuths.values()))
    ids = {azimuth: number for number, azimuth in enumerate(azimuths, start=1)}
    for number, azimuth in built.azimuths.items():
        block = sequence.block_events[number]
        block[-1], _ = sequence.extensions_library.find_or_insert((kind, ids[azimuth], int(block[-1])))
    halves = np.pi * np.array(azimuths) / AZIMUTHS
    rows = (f"{number} {np.cos(half):.9f} 0 0 {np.sin(half):.9f}\n" for number, half in enumerate(halves, start=1))
    return f"extension {_ROTATIONS} {kind}\n{''.join(rows)}\n"
