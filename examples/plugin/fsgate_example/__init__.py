"""An example of each kind of plug-in: a Gopher front end, and a store split into pieces."""
