"""The version of what is saved. ``formats.py`` has the migrations from earlier ones."""

FORMAT = 4
