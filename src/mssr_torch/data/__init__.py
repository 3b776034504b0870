"""Built-in data sets, readers and writers for users' files, and masking."""
