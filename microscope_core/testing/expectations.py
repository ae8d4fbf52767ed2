"""Assertions that still run under `python -O`."""


def expect(condition: object, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)
