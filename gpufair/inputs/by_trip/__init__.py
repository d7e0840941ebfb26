"""Reading for --unit trip, where each row is a trip and has a prediction of its own."""
