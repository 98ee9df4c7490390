"""Sockets, TLS, PROXY headers and admission."""
