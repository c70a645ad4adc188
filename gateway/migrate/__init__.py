"""Moving files between the host, the store, other servers and BagIt bags, with proof."""
