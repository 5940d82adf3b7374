"""The observation table."""
