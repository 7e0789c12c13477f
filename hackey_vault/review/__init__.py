"""The page for an access review. It only shows what other layers know, and decides nothing."""
