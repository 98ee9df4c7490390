"""The status page. It is drawn on the server; its script only fetches it again."""
