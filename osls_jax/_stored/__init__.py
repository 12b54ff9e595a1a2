"""What users store: the schema of today's pickles, and the migrations from every earlier one."""
