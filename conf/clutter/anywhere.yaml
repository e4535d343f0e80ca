scenario: anywhere  # Its own keys can be set as clutter.KEY.
power_db: 21.0  # Over the targets.
