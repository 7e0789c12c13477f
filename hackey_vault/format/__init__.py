"""A file's header, body and name: bytes in, bytes out, and no I/O."""
