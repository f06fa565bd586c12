import sys

from gadgets.cli.app import main

sys.exit(main())
