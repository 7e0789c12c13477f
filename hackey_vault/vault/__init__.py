"""An open vault: its settings, its pins, and the newest manifest that can be trusted."""
