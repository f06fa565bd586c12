"""The files that a user gives beside a scan: arrays, field maps, gradient responses, traces and settings."""
