"""Jobs that visit every file: re-encrypting, counting what is exposed, checking and repairing."""
