"""`python -m otfs_torch`."""

import sys

from otfs_torch.cli import main

sys.exit(main())
