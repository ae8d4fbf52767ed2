"""Users' tables: their layout, numbers and times."""
