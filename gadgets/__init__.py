"""MRD in, MRD out: the gadget chain, its transports, the exports and the command line."""
