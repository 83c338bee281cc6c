"""The contracts that every detector shares: datasets, options, models, the score rule and errors."""
