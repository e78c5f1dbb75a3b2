"""`python -m pilotfix`."""

from pilotfix.cli import main

if __name__ == "__main__":
    main()
