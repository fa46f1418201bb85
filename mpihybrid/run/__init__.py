"""The one loop: its settings, its endings and its reports."""
