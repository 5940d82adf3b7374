"""The methods: one file each, on top of what they share."""
