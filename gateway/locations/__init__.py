"""One module for each kind of location. `base` is their interface, and `connect` opens them."""
