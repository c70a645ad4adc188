"""The console's HTTP routes, with one module for each subject."""
