"""What goes in and what comes out: the scan, its checks and its screening, and the result."""
