"""The filestore: `frontends` has the tables of handlers, and `connection` applies them."""
