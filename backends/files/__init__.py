"""Open files: readers, and writers, whose drafts become visible when they are published."""
