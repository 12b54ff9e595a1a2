"""`python -m osls_jax`, which is the `osls` command."""

from osls_jax._applied.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
