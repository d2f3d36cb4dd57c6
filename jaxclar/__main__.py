"""python -m jaxclar"""

import sys

from jaxclar._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
