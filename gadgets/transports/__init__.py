"""The ways in which a scan reaches the chain: from a file, over TCP to the server, or from Gadgetron.

Online, a `Session` serves one connection. Its `Peer` reads the socket and copies the raw data to the `Spool`, a folder
on disk, so that a scan survives a failed reconstruction.
"""
