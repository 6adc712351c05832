"""`python -m ddcid_torch` is the same program as `ddcid`."""

import sys

from ddcid_torch.app.main import main

if __name__ == "__main__":
    sys.exit(main())
