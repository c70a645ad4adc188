"""The console's HTTP routes, a module to each subject."""
