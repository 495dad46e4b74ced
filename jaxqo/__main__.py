"""`python -m jaxqo`."""

from jaxqo.cli.main import main

raise SystemExit(main())
