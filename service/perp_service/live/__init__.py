"""Live traffic: decisions and events, joined into episodes. `client` loads nothing of the rest."""
