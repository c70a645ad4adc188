"""What is done with snapshots: comparing, restoring, thinning out, checking and repairing them."""
