"""Creating and updating the store's accounts from the YAML, or from the 1988 paper's files."""
