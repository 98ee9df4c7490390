"""A transparent Telnet proxy that really logs users out (RFC 727).

The package has no public Python API: every module in it is internal.
"""

__version__ = "0.3.0"
