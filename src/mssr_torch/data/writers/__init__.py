"""Writing results in the form that the input had. Every file is written atomically."""
