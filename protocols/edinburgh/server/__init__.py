"""The filestore server. `dialects` maps commands to handlers, and `connection` calls them."""
