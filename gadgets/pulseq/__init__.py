"""Read a Pulseq file, join it to the raw data that it acquired, and write the cones sequence.

Reading goes from text (`sections`) to `shapes`, `events` and `extensions`, then to `blocks`, and to a `sequence` of
readouts. `plan` says what each readout is for, `matching` pairs it with the scan's, and `join` is the entry point. The
reader's error messages begin with "It" or "Its", because `read_sequence` puts the file's name before them.

What these modules say of scanners follows the source of Pulseq's tools and of the converters, and their users' reports.
"""
