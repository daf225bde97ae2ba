"""The papers' tables and figures, computed again and set beside the printed values."""
