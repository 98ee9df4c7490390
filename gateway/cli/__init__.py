"""The `telnet-gateway` command.

`main` builds the parser, runs one command, and turns a failure into a message and an exit status. A command
is a function of the same name, which takes the parsed arguments and returns the status. Each of these
modules declares its commands in `add_commands`:

local     run, check, firewall, init, demo and trace, which need no running gateway
profiles  lists and prints the profiles, and tries one on a console capture
remote    status, sessions, logout and the others that ask a running gateway through its admin socket
history   lists sessions from the audit log
log       prints recordings
connect   opens a line through the gateway's socket; `relay` is its terminal client

`output` prints their tables, JSON and errors. `serving` starts a gateway for `run` and `demo`, and is
imported only by them, so that the other commands start quickly. `demo` has the demo's hosts and its story.
"""
