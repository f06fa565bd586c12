"""The gadgets: typed stages from one iterator to the next."""
