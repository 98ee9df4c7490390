"""Reads the TOML file into frozen settings, and reports every fault in it at once.

`reader.load` is the entry point, and returns a `settings.Config`. Its steps are:

source       reads and parses the file, and explains a syntax error
profiles     reads the built-in profiles and the file's own, and resolves `extends`
hosts        reads each host's table over `[defaults]`, with the help of `endpoints` (addresses and port
             ranges), `access` (rights) and `tls` (certificates)
crosschecks  finds what collides between tables

A step declares its keys as a schema of the parsers in `values`. A bad value is reported once and replaced by
`FAULTY`, so that the reading goes on. `address` has the types for addresses, and `describe` puts a config
into words for `check`.
"""
