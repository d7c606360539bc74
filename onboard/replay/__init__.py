"""The file shell: logs in, tables out."""
