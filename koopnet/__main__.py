"""``python -m koopnet``."""

from koopnet.cli.main import main

if __name__ == "__main__":
    main()
