"""Finding plugins, building them with their options, and calling them safely."""
