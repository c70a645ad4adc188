"""Making the store's accounts from a description of them."""
