"""Where the error of δ comes from."""
