"""``python -m clipopt``."""

from .command import main

if __name__ == "__main__":
    main()
