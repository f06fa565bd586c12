"""What the scan says about its own coils and sampling."""
