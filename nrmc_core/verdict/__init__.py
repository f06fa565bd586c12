"""Whether an image can be trusted: the evidence, and the likely cause where it cannot."""
