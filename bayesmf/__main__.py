"""``python -m bayesmf``."""

from bayesmf.cli import main

raise SystemExit(main())
