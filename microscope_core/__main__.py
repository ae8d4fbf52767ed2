"""Run the command line as `python -m microscope_core`."""

from microscope_core.cli import main

if __name__ == "__main__":
    main()
