"""Combining a campaign: the passes over its sessions, and the result."""
