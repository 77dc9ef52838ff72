"""The links in a loop that owns its data: what they cost, and what they buy."""
