import sys

from se3_manifold.cli.main import main

sys.exit(main())
