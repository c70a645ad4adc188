"""File operations on any locations: copying, moving and removing, and their reports."""
