"""A host that detaches jobs, and the story of what the gateway does about it.

`host` has the hosts, `story` plays `demo`, and `serving` stays up for `demo --serve`.
"""
