"""One offline page for judging a scan."""
