import sys

from npss_mpi.cli.main import main

sys.exit(main())
