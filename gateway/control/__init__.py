"""The control socket: what a command may ask of a running gateway, and how it crosses."""
