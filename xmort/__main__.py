"""``python -m xmort``."""

from xmort.cli import main

if __name__ == "__main__":
    main()
