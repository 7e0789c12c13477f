"""A person's keys, in the OS keyring or in a file."""
