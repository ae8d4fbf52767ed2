"""Bytes and text: archives, containers, encodings and atomic writes."""
