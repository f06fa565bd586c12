"""Interpret a scan's readouts: which are imaging, iNAV or noise, their heartbeats, and their k-space positions.

A readout passes `roles`, `events` and `rhythm` (or `continuous`), then `pick` and `blocks`; `beats` joins these steps.
`opening` holds back the first beats, from which `slice_axis` and `trajectories` infer kz and the trajectory's unit.
With those, `conversion` brings every beat to cycles per mm, and `cleaning` removes its bad data.
"""
