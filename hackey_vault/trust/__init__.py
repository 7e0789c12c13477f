"""Which manifest to trust: the ledger, the judge and a recovery's plan. No I/O or user messages."""
