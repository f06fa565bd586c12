"""How work is run: the device, threads, memory, cancelling and the journal."""
