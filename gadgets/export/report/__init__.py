"""The report: one self-contained HTML page on which a reconstruction can be judged."""
