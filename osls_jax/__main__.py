"""`python -m osls_jax`, which is the `osls` command."""

from osls_jax._commands.cli import main

raise SystemExit(main())
