"""Array mathematics. The compiled modules are imported on first use, to keep start-up short."""
