import sys

from poletrack_services.cli import main

if __name__ == "__main__":
    sys.exit(main())
