"""Defaults that the commands show in their help, without importing the jobs themselves."""

# The most bytes of code and tables in an export.
MAX_FLASH = 64_000
