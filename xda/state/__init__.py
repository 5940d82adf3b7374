"""What the axes of a Dataset mean, and the way from labelled values to arrays and back."""
