"""The assertion that the conformance checks use. Unlike an `assert` statement, it still runs under `python -O`."""


def expect(condition: object, message: str) -> None:
    """Raise AssertionError with `message` unless `condition` is true."""
    if not condition:
        raise AssertionError(message)
