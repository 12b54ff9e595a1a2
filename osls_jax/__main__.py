"""`python -m osls_jax`, which is the `osls` command."""

from osls_jax._frontends.cli import main

raise SystemExit(main())
