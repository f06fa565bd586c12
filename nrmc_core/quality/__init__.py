"""Whether an estimate and an image can be trusted: cross-validation, the verdict, and the table of warnings."""
