"""Who may open what, and the keys that make it so. Nothing here touches the store."""
