"""`python -m msid`"""

from msid.cli import main

if __name__ == "__main__":
    main()
