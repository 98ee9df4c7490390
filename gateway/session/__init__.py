"""One connection: its admission, its phases and its relay; and the registry of live sessions."""
