"""inject: `planting` places regions, `buffering` sizes them, and `injection` draws the predictions."""
