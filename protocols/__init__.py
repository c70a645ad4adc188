"""The file protocols, each with its codec, server and client, and the code that they share."""
