"""The handlers of the filestore's commands, a module to each group of commands."""
