"""HTTP in both directions: the sender, the fetcher, the address guard, and the limits on callers."""
