"""`python -m mfjax`."""

from mfjax.cli.main import main

raise SystemExit(main())
