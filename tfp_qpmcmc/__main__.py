import sys

from tfp_qpmcmc.cli import main

sys.exit(main())
