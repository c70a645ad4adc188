"""Open files: a reader fetches contents, and a writer keeps a draft until it is published."""
