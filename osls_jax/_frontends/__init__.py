"""Front ends. They translate labels, tables and flags, and call the core."""
