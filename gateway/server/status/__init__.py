"""The whole gateway at a glance, for the command `status` and for the status page.

A `snapshot` reads the state, with the `recent` events. `concerns` picks from it what needs a person. The
`page` is drawn on the server, and its script only fetches it again.
"""
