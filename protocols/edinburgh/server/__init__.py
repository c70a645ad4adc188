"""The filestore: `dialects` has the tables of handlers, and `connection` applies them."""
