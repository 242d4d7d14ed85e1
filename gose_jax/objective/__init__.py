"""The objective in each setting. All that differs by setting is here."""
