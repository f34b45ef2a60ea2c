"""`python -m perp_ope`."""

from perp_ope.cli import main

if __name__ == "__main__":
    main()
