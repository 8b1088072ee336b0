import sys

from stepmeter.cli import main

sys.exit(main())
