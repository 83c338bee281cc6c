"""Around a model, for the API, the commands and the service alike: advice, loading, warming up, and reasons."""
