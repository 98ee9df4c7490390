"""Notices file transfers, which text would damage and the client's silence does not end.

`detector` is the way in. Each protocol has a module that knows how it opens, goes on and ends.
"""
