"""The TOML file, read into frozen settings."""
