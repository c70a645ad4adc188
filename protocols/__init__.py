"""The protocols: each a codec, a server and a client, and what they share."""
