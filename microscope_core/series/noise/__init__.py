"""Models of the noise, and fits with a noise that is given."""
